/**
 * A message that kills or blocks its leader would do the same to every successor. So a message
 * that was there when a leader fell runs only once the attempt is committed, and after a few it is
 * set aside. From the second attempt the others are told to bear the leader's silence, so that a
 * handler that merely blocks for a while gets to finish.
 */
import type { Clock } from '../base/clock.js';
import { Op } from './entry.js';
import type { Journal, Surroundings } from './leadership.js';
import type { Mail } from './mailbox.js';

/** How long after a takeover a suspect waits for the group to have a second replicant. */
const HEAL_WAIT_MS = 3000;
const HEAL_POLL_MS = 50;

export class Suspicion {
  private readonly patientUntil: number;
  private grave = false;
  private endExcuse: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly journal: Journal,
    private readonly around: Surroundings,
    /** How many of the first messages waited when the last leader fell. Any may be the cause. */
    private inherited: number,
  ) {
    this.patientUntil = clock.monotonic() + HEAL_WAIT_MS;
  }

  fallsOn(mail: Mail): boolean {
    return this.inherited > 0 || mail.attempts > 0;
  }

  /** Commits an attempt at the mailbox's first message, then calls back. */
  attempt(mail: Mail, then: () => void): void {
    this.grave = mail.attempts > 0;
    if (this.grave && this.journal.exposed && this.clock.monotonic() < this.patientUntil) {
      return void this.clock.after(HEAL_POLL_MS, () => this.attempt(mail, then));
    }
    this.journal.append([Op.Attempt]);
    if (this.grave) this.excuse();
    this.journal.afterCommit(then);
  }

  /** The handler is about to go on after a step. Waiting for a commit lets the excuse get out. */
  beforeResuming(then: () => void): void {
    if (!this.grave) return then();
    this.excuse();
    this.journal.afterCommit(then);
  }

  /** The handler waits for a step, so silence would be real. */
  relax(): void {
    this.endExcuse?.();
    this.endExcuse = undefined;
  }

  turnEnded(): void {
    if (this.inherited > 0) this.inherited--;
    this.grave = false;
    this.relax();
  }

  private excuse(): void {
    this.endExcuse ??= this.around.excuse();
  }
}
