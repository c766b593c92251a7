/**
 * Runs an agent on its leader: takes messages in, and runs their turns one at a time. It never
 * waits for a commit before the next turn. Only what leaves the agent does.
 */
import { DarxError } from '../../base/errors.js';
import { Scope } from '../../base/scope.js';
import type { Agent } from '../agent.js';
import { dispatch, failure, lacksRoomForKey, screen, seal } from '../turn/dispatch.js';
import {
  CONTROL,
  Op,
  SEND,
  isSuspect,
  sizeOfMessage,
  type Message,
  type Reply,
} from '../ledger/entry.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';
import { AGENT_SENDER, type Ledger } from '../ledger/ledger.js';
import { isControl, type Caller, type MailboxItem } from '../ledger/mailbox.js';
import { OutcomeWriter, type Run } from './outcome-writer.js';
import { StepRunner } from '../turn/step-runner.js';
import { PoisonGuard, awaitsCall } from './poison-guard.js';
import { Turn, type TurnHost, type TurnOutcome } from '../turn/turn.js';

/** Why a message was not taken. Its sender's later ones must then not be taken either. */
export type Refusal = 'expired' | 'full' | 'gone';

/** A turn that blocks for longer is not replayed, or it would block every replicant in turn. */
const LONGEST_REPLAYED_MS = 50;
/** The span of one generation of key digests, on an agent that is busy. */
const GENERATION_MS = 1000;

export class Executor implements TurnHost {
  /** Whether a turn is running, or about to. */
  busy = false;
  private readonly ledger: Ledger;
  private readonly scope: Scope;
  private readonly poisonGuard: PoisonGuard;
  readonly outcomes: OutcomeWriter;

  private steps: StepRunner | undefined;
  private onHold = false;
  private pumpDue = false;
  private digestsAgedAt: number;

  /** `planned` says that the last leader, if any, left in good order. */
  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    planned: boolean,
  ) {
    const ledger = (this.ledger = agent.ledger);
    this.scope = new Scope(agent.services.env.clock);
    this.digestsAgedAt = this.scope.monotonic();
    const inherited = planned || ledger.suspended ? 0 : ledger.mailbox.length;
    const handedOver = planned ? ledger.mailbox.first : undefined;
    this.poisonGuard = new PoisonGuard(this.scope, log, services, inherited, handedOver);
    this.outcomes = new OutcomeWriter(agent, log, services, this.scope, this.poisonGuard, () =>
      this.pump(),
    );
  }

  get held(): boolean {
    return this.onHold;
  }

  set held(held: boolean) {
    this.onHold = held;
  }

  /** Starts no further turn until `release`. Messages still join the mailbox. */
  hold(): void {
    this.onHold = true;
  }

  release(): void {
    this.onHold = false;
    this.pump();
  }

  admit(caller: Caller, ack: number, message: Message): Refusal | undefined {
    const { ledger } = this;
    const { sender } = caller;
    const verdict = ledger.replyCacheOf(sender).classify(sender, message[0], message[1]);
    if (verdict === 'retry') return void this.repeat(caller, message);
    if (verdict === 'expired') return 'expired';
    if (ledger.phase === 'ended') return 'gone';
    if (ledger.digests) {
      this.ageDigests();
      // An agent waits and tries again, where an error would make a dead letter of its send.
      if (sender[0] === AGENT_SENDER && lacksRoomForKey(this.agent, message)) return 'full';
    }
    try {
      screen(this.agent, message);
    } catch (error) {
      const { reply } = failure(error);
      this.log.append([Op.Answer, null, reply, null, sender, ack, message[0], message[1]]);
      return void this.reply(caller, message[0], reply);
    }
    if (ledger.mailbox.length === 0 && !ledger.suspended && this.mayRun() && !isSuspect(message)) {
      this.run(message, caller, ack);
    } else if (this.isFull(message)) {
      return 'full';
    } else {
      this.accept(caller, ack, message);
      this.pump();
    }
    return undefined;
  }

  /** A sender that falls silent has all its replies up to `ack`. */
  acknowledge(sender: string, ack: number): void {
    if (this.ledger.replyCacheOf(sender).holdsReplies(sender)) {
      this.log.append([Op.Ack, sender, ack]);
    }
  }

  /** Takes a call that waits, not the first, out of the mailbox. */
  reject(mail: MailboxItem, error: DarxError): void {
    const { reply } = failure(error);
    this.log.append([Op.Reject, mail.sender, mail.message[0], reply]);
    for (const caller of mail.callers ?? []) this.reply(caller, mail.message[0], reply);
  }

  /** Starts turns for as long as it may. */
  pump(): void {
    const { ledger } = this;
    for (let mail; (mail = ledger.mailbox.first);) {
      if (ledger.suspended && ledger.phase !== 'ended' && !isControl(mail)) return;
      if (this.poisonGuard.holds(mail)) return;
      if (!this.mayRun()) return this.pumpLater();
      if (ledger.phase !== 'ended' && this.poisonGuard.fallsOn(mail)) this.runSuspect(mail);
      else this.run(mail.message, undefined, 0);
    }
    if (ledger.phase === 'ended' && ledger.outbox.size === 0) this.services.ended();
  }

  driverFor(turn: Turn): StepRunner {
    const steps = new StepRunner(this.agent, turn, this.log, this.services, this.poisonGuard);
    return (this.steps = steps);
  }

  /** Aborts the effects in flight. They run again once a commit proves that this replicant leads. */
  interruptEffects(): void {
    this.steps?.interrupt();
  }

  stop(): void {
    this.hold();
    this.scope.close();
    this.outcomes.stop();
    this.agent.turn?.abandon();
    this.poisonGuard.relax();
    this.services.post.close();
    for (const mail of this.ledger.mailbox.all()) mail.callers = undefined;
  }

  private ageDigests(): void {
    const elapsedMs = Math.floor(this.scope.monotonic() - this.digestsAgedAt);
    if (elapsedMs < GENERATION_MS) return;
    this.digestsAgedAt = this.scope.monotonic();
    this.log.append([Op.Barrier, null, elapsedMs]);
  }

  private mayRun(): boolean {
    return !this.busy && !this.onHold && !this.log.congested && !this.services.pacer.exhausted;
  }

  private pumpLater(): void {
    if (this.busy || this.onHold || this.pumpDue) return;
    this.pumpDue = true;
    const again = (): void => {
      this.pumpDue = false;
      this.pump();
    };
    if (this.log.congested) this.log.afterCommit(again);
    else this.scope.defer(again);
  }

  private isFull(message: Message): boolean {
    const { mailboxMessages, mailboxBytes } = this.agent.services.env.limits;
    const { length, bytes, controls } = this.ledger.mailbox;
    // Controls have room of their own, since it may take one to get a full mailbox moving.
    if (message[2] === CONTROL) return length >= 2 * mailboxMessages && controls >= mailboxMessages;
    // A call that may close a cycle is found out only in the mailbox.
    if (message[5]?.chain?.includes(this.agent.name))
      return length >= 2 * mailboxMessages || bytes >= 2 * mailboxBytes;
    return (
      length >= mailboxMessages || (length > 0 && bytes + sizeOfMessage(message) > mailboxBytes)
    );
  }

  private accept(caller: Caller, ack: number, message: Message): void {
    this.log.append([Op.Accept, caller.sender, ack, message], sizeOfMessage(message));
    if (message[2] === SEND) this.reply(caller, message[0], null);
    else this.ledger.mailbox.find(caller.sender, message[0])!.callers = [caller];
  }

  private repeat(caller: Caller, [serial, , kind]: Message): void {
    const { ledger } = this;
    this.services.counters.duplicates++;
    const reply = ledger.replyCacheOf(caller.sender).replyTo(caller.sender, serial);
    if (reply !== undefined || kind === SEND) return this.reply(caller, serial, reply ?? null);
    const mail = ledger.mailbox.find(caller.sender, serial);
    if (mail) {
      mail.callers = [...(mail.callers ?? []).filter(({ closed }) => !closed), caller];
      return;
    }
    const text = `Agent "${this.agent.name}" has had this message, but no longer has its reply.`;
    const error = new DarxError('SENDER_EXPIRED', text, { outcome: 'unknown' });
    this.reply(caller, serial, failure(error).reply);
  }

  private reply(caller: Caller, serial: number, reply: Reply): void {
    this.log.afterCommit(() => {
      this.services.at('before-reply');
      caller.reply(serial, reply);
    });
  }

  private runSuspect(mail: MailboxItem): void {
    const { poisonAttempts } = this.agent.services.env.limits;
    // A turn that waits for another agent may only share a server with the culprit, which goes first.
    const limit = awaitsCall(this.ledger.record) ? 2 * poisonAttempts : poisonAttempts;
    if (this.poisonGuard.counts(mail) && mail.attempts + 1 >= limit) {
      const again = this.ledger.timers.get(mail.timer)?.[4];
      const fate = again ? 'its timer is stopped' : 'the message is set aside';
      const text = `${limit} leaders of agent "${this.agent.name}" fell while ${mail.message[3]} ran, so ${fate}.`;
      const outcome = failure(new DarxError('POISON_MESSAGE', text));
      seal(this.agent, mail.message, outcome);
      return this.finish(outcome, undefined, true);
    }
    this.busy = true;
    this.poisonGuard.attempt(mail, () => {
      this.busy = false;
      if (this.ledger.mailbox.first === mail) this.run(mail.message, undefined, 0);
      this.pump();
    });
  }

  /** Runs the mailbox's first message, or with a `caller` one that has just arrived. */
  private run(message: Message, caller: Caller | undefined, ack: number): void {
    const { agent, services, scope } = this;
    const method = dispatch(agent, message);
    let outcome: TurnOutcome | undefined;
    let run: Run | undefined;
    if (typeof method === 'string') {
      const turn = new Turn(agent, message, this, this.ledger.record);
      services.at('before-handler');
      const began = scope.monotonic();
      outcome = turn.run(agent.type!.method(method));
      const tookMs = scope.monotonic() - began;
      services.pacer.spend(tookMs);
      run = { turn, method, replayable: tookMs < LONGEST_REPLAYED_MS };
    } else outcome = method;
    if (!outcome) {
      if (caller) this.accept(caller, ack, message);
      return this.follow(run!);
    }
    if (!caller) return this.finish(outcome, run);
    this.reply(caller, message[0], this.outcomes.answer(caller.sender, ack, message, outcome, run));
  }

  /** Waits for an asynchronous handler. */
  private follow(run: Run): void {
    const { name, type, services } = this.agent;
    const ms = type!.Class.timeoutMs ?? services.env.limits.handlerTimeoutMs;
    this.busy = true;
    const deadline = this.scope.after(ms, () => {
      const text = `${name}.${run.method} took more than ${ms} ms, and was rolled back. Raise ${type!.name}.timeoutMs if it needs longer.`;
      run.turn.fail(new DarxError('HANDLER_TIMEOUT', text));
    });
    run.turn.onEnd = (outcome) => {
      deadline.cancel();
      this.busy = false;
      this.finish(outcome, run);
      this.pump();
    };
  }

  private finish(outcome: TurnOutcome, run: Run | undefined, poison = false): void {
    const { message, callers } = this.ledger.mailbox.first!;
    const reply = this.outcomes.finish(outcome, run, poison);
    this.steps = undefined;
    this.poisonGuard.turnEnded();
    for (const caller of callers ?? []) this.reply(caller, message[0], reply);
  }
}
