/** Ends a keyed agent that has had no message for `expireAfterMs`, on the leader. */
import { PUNCTUAL, type Clock } from '../../base/clock.js';
import { Op } from '../ledger/entry.js';
import type { Ledger } from '../ledger/ledger.js';
import type { ReplicatedLog } from './leader-services.js';

/** Only one message in this share of the time is logged, so an agent may live that much longer. */
const SLACK = 1 / 64;

export class Expiry {
  /** Whether its time has come while it held messages. */
  private overdue = false;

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

  /** A message has left the mailbox. */
  noteDeparture(): void {
    if (!this.overdue) return;
    this.overdue = false;
    this.wait(0);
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
    this.overdue = mailbox.length > 0;
    if (this.overdue) return;
    this.log.append([Op.Expire]);
    this.pump();
  }
}
