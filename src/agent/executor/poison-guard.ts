/**
 * A message that kills or blocks its leader would do the same to every successor. So a message
 * that was there when a leader fell runs only once the attempt is committed, and after a few it is
 * set aside. From the second attempt the others are told to bear the leader's silence, so that a
 * handler that merely blocks for a while gets to finish.
 *
 * A leader that dies at once leaves no trace of the message, so whoever brings it again must. A
 * client counts the leaders that vanished under it, an agent's ledger counts its own (the two may
 * share a server), and a timer that outlived a leader runs only once its firing is committed.
 */
import type { Clock } from '../../base/clock.js';
import { Op } from '../ledger/entry.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';
import type { TurnRecord } from '../ledger/ledger-image.js';
import type { MailboxItem } from '../ledger/mailbox.js';
import { CALL_LABEL } from '../turn/steps.js';

/** How long after a takeover a suspect waits for the group to have a second replicant. */
const HEAL_WAIT_MS = 3000;
const HEAL_POLL_MS = 50;

export class PoisonGuard {
  private readonly patientUntil: number;
  private grave = false;
  private heldTimers: Set<number> | undefined;
  private endExcuse: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    /** How many of the first messages waited when the last leader fell. Any may be the cause. */
    private inherited: number,
    /** The first message, if the last leader left in good order. */
    private handedOver: MailboxItem | undefined,
  ) {
    this.patientUntil = clock.monotonic() + HEAL_WAIT_MS;
  }

  fallsOn(mail: MailboxItem): boolean {
    return this.inherited > 0 || mail.attempts > 0;
  }

  /** Whether running it is a further attempt. One that a handover cut off merely goes on. */
  counts(mail: MailboxItem): boolean {
    return mail !== this.handedOver;
  }

  /** Keeps a timer that has just fired from running until that is committed, then calls back. */
  holdTimer(id: number, then: () => void): void {
    const held = (this.heldTimers ??= new Set()).add(id);
    this.log.afterCommit(() => {
      held.delete(id);
      then();
    });
  }

  holds(mail: MailboxItem): boolean {
    return this.heldTimers?.has(mail.timer) ?? false;
  }

  /** Commits an attempt at the mailbox's first message, then calls back. */
  attempt(mail: MailboxItem, then: () => void): void {
    this.grave = mail.attempts > 0;
    if (this.grave && this.log.exposed && this.clock.monotonic() < this.patientUntil) {
      return void this.clock.after(HEAL_POLL_MS, () => this.attempt(mail, then));
    }
    if (this.counts(mail)) this.log.append([Op.Attempt]);
    if (this.grave) this.excuse();
    this.log.afterCommit(then);
  }

  /** The handler is about to go on after a step. Waiting for a commit lets the excuse get out. */
  beforeResuming(then: () => void): void {
    if (!this.grave) return then();
    this.excuse();
    this.log.afterCommit(then);
  }

  /** The handler waits for a step, so silence would be real. */
  relax(): void {
    this.endExcuse?.();
    this.endExcuse = undefined;
  }

  turnEnded(): void {
    if (this.inherited > 0) this.inherited--;
    this.handedOver = undefined;
    this.grave = false;
    this.relax();
  }

  private excuse(): void {
    this.endExcuse ??= this.services.excuse();
  }
}

export function awaitsCall(record: TurnRecord | null): boolean {
  const finished = new Set(record?.results.map(([step]) => step));
  const steps = record?.steps ?? [];
  return steps.some(([label], step) => label.startsWith(CALL_LABEL) && !finished.has(step));
}
