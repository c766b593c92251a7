/** Ends a keyed agent that has had no message for `expireAfterMs`, on the leader. */
import { PUNCTUAL, type Clock } from '../../base/clock.js';
import { Op } from '../ledger/entry.js';
import type { Ledger } from '../ledger/ledger.js';
import type { ReplicatedLog } from './leader-services.js';

/** Only one message in this share of the time is logged, so an agent may live that much longer. */
const SLACK = 1 / 64;
const BUSY_RETRY_MS = 1000;

export class Expiry {
  constructor(
    private readonly clock: Clock,
    private readonly ledger: Ledger,
    private readonly log: ReplicatedLog,
    private readonly afterMs: number,
    /** Has the terminate run. */
    private readonly pump: () => void,
  ) {
    this.wait(0);
  }

  /** When it expires, by the wall clock. */
  get dueAt(): number {
    const { heardUntil } = this.ledger;
    return heardUntil === 0 ? Infinity : heardUntil + this.afterMs;
  }

  noteMessage(): void {
    const now = this.clock.now();
    if (now > this.ledger.heardUntil)
      this.log.append([Op.Heard, now + Math.ceil(this.afterMs * SLACK)]);
  }

  private wait(ms: number): void {
    this.clock.after(ms, () => this.look(), PUNCTUAL);
  }

  private look(): void {
    const { phase, mailbox, heardUntil } = this.ledger;
    if (phase === 'ended') return;
    // It was started before its class said that it expires, or has had no message yet.
    if (heardUntil === 0) this.noteMessage();
    const leftMs = this.dueAt - this.clock.now();
    if (leftMs > 0) return this.wait(leftMs);
    // Messages that it holds would be lost.
    if (mailbox.length > 0) return this.wait(BUSY_RETRY_MS);
    this.log.append([Op.Expire]);
    this.pump();
  }
}
