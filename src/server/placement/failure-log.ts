/**
 * The servers' record of failures. Each server counts whom it has lost without warning. One that is
 * itself cut off blames all the others, so the manager goes by the median witness.
 */
import type { Clock } from '../../base/clock.js';
import type { FailureCounts } from '../adaptation/protocol.js';

const REMEMBERED_MS = 3_600_000;
const MOST_REMEMBERED = 10;

export class FailureLog {
  private readonly times = new Map<string, number[]>();

  constructor(private readonly clock: Clock) {}

  note(server: string): void {
    const times = [...(this.times.get(server) ?? []), this.clock.monotonic()];
    this.times.set(server, times.slice(-MOST_REMEMBERED));
  }

  counts(): FailureCounts {
    const since = this.clock.monotonic() - REMEMBERED_MS;
    const counts: FailureCounts = [];
    for (const [server, times] of this.times) {
      const failures = times.filter((time) => time > since).length;
      if (failures > 0) counts.push([server, failures]);
      else this.times.delete(server);
    }
    return counts;
  }
}

export function agreedFailures(witnesses: ReadonlyMap<string, FailureCounts>): FailureCounts {
  const accounts = [...witnesses].map(([witness, counts]) => [witness, new Map(counts)] as const);
  const accused = new Set([...witnesses.values()].flat().map(([server]) => server));
  return [...accused].flatMap((server): FailureCounts => {
    const counts = accounts
      .filter(([witness]) => witness !== server)
      .map(([, account]) => account.get(server) ?? 0)
      .sort((a, b) => a - b);
    const median = counts[(counts.length - 1) >> 1];
    return median ? [[server, median]] : [];
  });
}
