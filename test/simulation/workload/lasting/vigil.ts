/**
 * Holds darx to "if it can serve, it does". Each duty is tried again and again. While the oracle says
 * that it is possible, it must succeed within a stated time. Whatever the oracle says, each attempt
 * must end within its timeout, and one that fails must give a reason.
 */
import assert from 'node:assert/strict';
import { DarxError } from 'darx';
import type { Stage } from '../stage.js';

/** How long something that is possible may go on failing. */
export const SERVE_MS = 35_000;
/** How long a fault must have lasted before an error has to name its cause. */
const EXPLAIN_MS = 20_000;
const LATE_MS = 1000;
const LOOK_MS = 500;
const EXCUSES = ['UNAVAILABLE', 'TIMEOUT', 'SENDER_EXPIRED'];
const A_REASON = /\bs\d|name serv|leader|No server has answered/;

export interface Duty {
  what: string;
  possible(): boolean;
  /** Resolves with `false` if it had an answer, but not yet the one that is due. */
  attempt(timeoutMs: number): Promise<unknown>;
  /** For an operation that takes no timeout, the longest that it may take. */
  endsWithinMs?: number;
  /** The longest pause between attempts, at first. */
  pauseMs?: number;
  /** In place of {@link SERVE_MS}. */
  serveMs?(): number | undefined;
}

interface Watch {
  duty: Duty;
  /** Since when it has been wanted and possible without a break. */
  owedSince: number;
  dueAt: number;
  /** When the last attempt that has ended began, and why it failed. */
  triedAt: number;
  failure: string | undefined;
}

export class Vigil {
  private readonly watches: Watch[] = [];
  private changedAt = 0;

  constructor(private readonly stage: Stage) {
    stage.start(this.patrol());
  }

  keep(duty: Duty): void {
    const watch = { duty, owedSince: Infinity, dueAt: Infinity, triedAt: -1, failure: undefined };
    this.watches.push(watch);
    this.stage.repeat(duty.pauseMs ?? 700, () => this.attempt(watch));
  }

  /** The faults have changed, so darx gets its time anew. */
  changed(): void {
    this.changedAt = this.now;
  }

  /** Lets `ms` pass, and then each duty be done once more, or refused if it is not possible. */
  async hold(ms: number): Promise<void> {
    const { cluster } = this.stage;
    await cluster.sleep(ms);
    const since = this.now;
    const met = ({ duty, triedAt, failure }: Watch): boolean =>
      duty.possible() ? triedAt >= since && !failure : triedAt >= this.changedAt;
    for (let open = this.watches; open.length > 0; open = open.filter((watch) => !met(watch))) {
      await cluster.sleep(LOOK_MS);
    }
  }

  private get now(): number {
    return this.stage.cluster.clock.monotonic();
  }

  private async attempt(watch: Watch): Promise<void> {
    const { duty } = watch;
    const [beganAt, timeoutMs] = [this.now, this.stage.dice.between(2000, 5000)];
    watch.owedSince = Math.min(watch.owedSince, beganAt);
    watch.dueAt = beganAt + (duty.endsWithinMs ?? timeoutMs) + LATE_MS;
    try {
      watch.failure = (await duty.attempt(timeoutMs)) === false ? 'It stands still.' : undefined;
    } catch (error) {
      if (!(error instanceof DarxError && EXCUSES.includes(error.code))) throw error;
      watch.failure = error.message;
      const plain = beganAt - this.changedAt > EXPLAIN_MS && error.code !== 'SENDER_EXPIRED';
      if (plain && !duty.possible())
        assert.match(error.message, A_REASON, `${duty.what} gives no reason: ${error.message}`);
    }
    if (!watch.failure) watch.owedSince = Infinity;
    watch.triedAt = beganAt;
    watch.dueAt = Infinity;
  }

  private async patrol(): Promise<void> {
    const { stage } = this;
    for (; stage.open; await stage.cluster.sleep(LOOK_MS)) {
      const { now } = this;
      // Most happens soon after a change, and the minutes after that must be cheap.
      stage.leisure = Math.min(12, 2 + (now - this.changedAt) / 3000);
      for (const watch of this.watches) {
        const { duty, failure } = watch;
        if (now > watch.dueAt) assert.fail(`${duty.what} does not end within its timeout`);
        if (watch.owedSince === Infinity) continue;
        if (!duty.possible()) watch.owedSince = now;
        const limitMs = duty.serveMs?.() ?? SERVE_MS;
        if (now - Math.max(watch.owedSince, this.changedAt) <= limitMs) continue;
        assert.fail(`${duty.what} is possible, but fails for ${limitMs} ms. ${failure ?? ''}`);
      }
    }
  }
}
