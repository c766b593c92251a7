/**
 * A message that kills or blocks its leader would do the same to every successor. So a message
 * that was there when a leader fell runs only once the attempt is committed, and after a few it is
 * set aside. From the second attempt the leader asks its peers for a grace period, so that a
 * handler that merely blocks for a while gets to finish.
 *
 * A leader that dies at once leaves no trace of the message, so whoever brings it again must. A
 * client counts the leaders that vanished under it, an agent's ledger counts its own (the two may
 * share a server), and a timer that outlived a leader runs only once its firing is committed.
 */
import type { Clock } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import type { Agent } from '../agent.js';
import { Msg, Op, TimerField } from '../ledger/entry.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';
import type { MailboxItem } from '../ledger/mailbox.js';
import { failure } from '../turn/dispatch.js';
import { firstOpenCall } from '../turn/steps.js';
import type { TurnOutcome } from '../turn/turn.js';

/** How long after a takeover a suspect waits for the group to have a second replicant. */
const HEAL_WAIT_MS = 3000;
const HEAL_POLL_MS = 50;

export class PoisonGuard {
  private readonly healDeadline: number;
  /** Whether the running attempt is a second or later one. */
  private repeated = false;
  private heldTimers: Set<number> | undefined;
  /** The latest attempt that has had to take its turn among the shard's suspects. */
  private queued: (() => void) | undefined;
  private endGrace: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    /** How many of the first messages waited when the last leader fell. Any may be the cause. */
    private inherited: number,
    /** The first message, if the last leader left in good order. */
    private handedOver: MailboxItem | undefined,
  ) {
    this.healDeadline = clock.monotonic() + HEAL_WAIT_MS;
  }

  suspects(item: MailboxItem): boolean {
    return this.inherited > 0 || item.attempts > 0;
  }

  /** Whether running it is a further attempt. One that a handover cut off merely goes on. */
  counts(item: MailboxItem): boolean {
    return item !== this.handedOver;
  }

  /** Keeps a timer that has just fired from running until that is committed, then calls back. */
  holdTimer(id: number, then: () => void): void {
    const held = (this.heldTimers ??= new Set()).add(id);
    this.log.afterCommit(() => {
      held.delete(id);
      then();
    });
  }

  holds(item: MailboxItem): boolean {
    return this.heldTimers?.has(item.timer) ?? false;
  }

  /** Commits an attempt at the mailbox's first message, unless a cancel takes it away, then calls back. */
  attempt(item: MailboxItem, wanted: () => boolean, then: () => void): void {
    this.repeated = item.attempts > 0;
    // An endless loop here would end the only copy, and it takes long to free a server from one.
    const deadline = Math.max(this.healDeadline, this.services.stuckUntil());
    if (this.repeated && this.log.unreplicated && this.clock.monotonic() < deadline) {
      this.clock.after(HEAL_POLL_MS, () => this.attempt(item, wanted, then));
      return;
    }
    const run = (): void => {
      if (wanted() && this.counts(item)) this.log.append([Op.Attempt]);
      if (this.repeated) this.beginGrace();
      this.log.afterCommit(() => {
        then();
        this.services.suspects?.leave(run);
      });
    };
    // Run together, the agents of a shard would all count the falls that one of them causes.
    if (!this.repeated || !this.services.suspects) return run();
    this.queued = run;
    if (this.services.suspects.enter(run)) run();
  }

  stop(): void {
    if (this.queued) this.services.suspects?.leave(this.queued);
    this.relax();
  }

  /** The handler is about to go on after a step. Waiting for a commit lets the request for grace get out. */
  beforeResuming(then: () => void): void {
    if (!this.repeated) return then();
    this.beginGrace();
    this.log.afterCommit(then);
  }

  /** Ends the grace period. No handler blocks the process, so silence would mean a real failure. */
  relax(): void {
    this.endGrace?.();
    this.endGrace = undefined;
  }

  turnEnded(): void {
    if (this.inherited > 0) this.inherited--;
    this.handedOver = undefined;
    this.repeated = false;
    this.relax();
  }

  private beginGrace(): void {
    this.endGrace ??= this.services.beginGrace();
  }
}

/** The failure that ends a message's turn unrun, if it has used up its attempts. */
export function setAside(
  { name, ledger, services }: Agent,
  item: MailboxItem,
): TurnOutcome | undefined {
  const { poisonAttempts } = services.env.limits;
  // A turn that waits for another agent may only share a server with the culprit, which goes first.
  const limit = firstOpenCall(ledger.record) === undefined ? poisonAttempts : 2 * poisonAttempts;
  if (item.attempts + 1 < limit) return undefined;
  const again = ledger.timers.get(item.timer)?.[TimerField.suspect];
  const fate = again ? 'its timer is stopped' : 'the message is set aside';
  const text = `${limit} leaders of agent "${name}" fell while ${item.message[Msg.handler]} ran, so ${fate}.`;
  return failure(new DarxError('POISON_MESSAGE', text));
}
