/**
 * V8 ends a process whose heap is full, and the message that filled it would go on to end the next
 * leader. So whatever builds objects from bytes, or adds to a state, first asks here for room.
 *
 * Requests are estimates, which are only added up between two readings of the heap. A reading
 * counts garbage too, so nothing is refused without a collection. That is slow, and is repeated only
 * once it could give another answer.
 */
import type { Clock } from './clock.js';
import { DarxError } from './errors.js';

/** The JavaScript heap of a process. */
export interface HeapGauge {
  readonly limitBytes: number;
  /** Garbage included. */
  usedBytes(): number;
  collect(): void;
}

/** How much of the heap may be in use. V8 may give up on one that stays above four fifths. */
export const Share = {
  /** Before the server takes no new agents. */
  newAgents: 0.7,
  /** After a leader has added to a state. The rest is for backups to follow, and for reads. */
  growth: 0.75,
  /** After a value or a copy of a state has been built. */
  copy: 0.8,
  /** In the midst of a turn that reads or writes many objects. */
  work: 0.85,
  /** After a small thing has been built. */
  step: 0.9,
} as const;

/** What is needed only for a moment may go this far above a share. */
const PEAK_ABOVE = 0.15;
const HIGHEST_PEAK = 0.95;

/** So much is granted between two readings. A smaller request is small. */
export const STEP_BYTES = 1024 * 1024;
/** Less garbage than this share of the heap is not worth a collection. */
const WORTH_COLLECTING = 0.02;
/** The program's own code takes and frees memory unseen, so a collection is trusted only this long. */
const TRUSTED_MS = 30_000;

export class HeapRoom {
  readonly limitBytes: number;
  /** Called when a request finds the heap nearly full. */
  onPressure: (() => void) | undefined;
  /** The last reading, and what has been granted since. */
  private used: number;
  private granted = 0;
  /** What the last collection left, and what has been granted since. */
  private live = 0;
  private added = 0;
  /** How much of `live` may be garbage by now. */
  private doubt = 0;
  private collectedAt = -Infinity;
  /** Whether the last collection came in the midst of work, whose own objects it found alive. */
  private midway = false;

  constructor(
    private readonly gauge: HeapGauge,
    private readonly clock: Clock,
  ) {
    this.limitBytes = gauge.limitBytes;
    this.used = gauge.usedBytes();
  }

  /** Whether `bytes` more fit within a share of the heap, with `spare` more for a moment. */
  take(bytes: number, share: number, spare = 0): boolean {
    const { limitBytes } = this;
    const peak = Math.min(share + PEAK_ABOVE, HIGHEST_PEAK) * limitBytes - spare;
    const most = Math.min(share * limitBytes, peak) - bytes;
    if (this.granted + bytes > STEP_BYTES || this.used + this.granted > most) {
      const used = this.read(most, bytes + spare < STEP_BYTES, true);
      if (used > Share.newAgents * limitBytes) this.onPressure?.();
      if (used > most) return false;
    }
    this.granted += bytes;
    this.added += bytes;
    return true;
  }

  /** As `take`, for objects that are built from bytes. They may be a part of a `whole`. */
  takeCopy(bytes: number, spare = 0, whole = bytes): boolean {
    return this.take(bytes, whole < STEP_BYTES ? Share.step : Share.copy, spare);
  }

  /** About so much has become garbage. */
  release(bytes: number): void {
    this.doubt += bytes;
  }

  /** The bytes in use, with no garbage to speak of if they are above `share`. Call it between turns. */
  measure(share: number): number {
    if (this.midway) this.doubt = Infinity;
    return this.read(share * this.limitBytes, true, false);
  }

  /** The error for what was refused. */
  refusal(what: string): DarxError {
    const state = `whose heap has ${megabytes(this.used)} of ${megabytes(this.limitBytes)} MB in use`;
    const text = `There is no room for ${what} on its server, ${state}. ${WAY_OUT}`;
    return new DarxError('LIMIT_EXCEEDED', text);
  }

  /** Reads the heap, as exactly as it takes to tell whether more than `most` is in use. */
  private read(most: number, small: boolean, midway: boolean): number {
    const { gauge, live, limitBytes } = this;
    const used = (this.used = gauge.usedBytes());
    this.granted = 0;
    if (used <= most || most < 0) return used;
    const margin = WORTH_COLLECTING * limitBytes;
    if (this.doubt < margin && this.clock.monotonic() - this.collectedAt < TRUSTED_MS) {
      const expected = live + this.added;
      if (small && expected <= most && used < Share.step * limitBytes)
        return (this.used = expected);
      if (live > most || used - live < margin) return used;
    }
    gauge.collect();
    this.collectedAt = this.clock.monotonic();
    this.midway = midway;
    this.doubt = midway ? this.added : 0;
    this.added = 0;
    return (this.used = this.live = gauge.usedBytes());
  }
}

export const WAY_OUT =
  'Free some state, use smaller values, add servers, or raise --max-old-space-size.';

/** The error for a new agent that only these servers could take. */
export function nearlyFull(servers: readonly string[], what: string): DarxError {
  const text = `Cannot start ${what}: the heap is nearly full on ${servers.join(', ')}. ${WAY_OUT}`;
  return new DarxError('LIMIT_EXCEEDED', text, { outcome: 'not-handled' });
}

function megabytes(bytes: number): number {
  return Math.round(bytes / 1024 / 1024);
}
