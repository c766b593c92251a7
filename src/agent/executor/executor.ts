/**
 * Runs an agent's turns on its leader, one at a time. It never waits for a commit before the next
 * turn. Only what leaves the agent does.
 */
import { invariant } from '../../base/assert.js';
import { PUNCTUAL, type Timer } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import { Scope } from '../../base/scope.js';
import type { Agent } from '../agent.js';
import { dispatch, endedByForce, completeOutcome } from '../turn/dispatch.js';
import { Msg, Op, isSuspect, type Message, type StageEntry } from '../ledger/entry.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';
import { StepField } from '../ledger/ledger-image.js';
import type { Ledger } from '../ledger/ledger.js';
import { isControl, type Caller, type MailboxItem } from '../ledger/mailbox.js';
import { keyedOptionsOf } from '../api/keyed-options.js';
import { Alarm } from './alarm.js';
import { toleranceMs } from './deadline.js';
import type { OutboxDispatcher } from './outbox-dispatcher.js';
import { Expiry } from './expiry.js';
import { Intake, type Turns } from './intake.js';
import { OutcomeWriter, type Run } from './outcome-writer.js';
import { inHandler } from '../turn/in-handler.js';
import { StepRunner, type StepHost } from '../turn/step-runner.js';
import { PoisonGuard, setAside } from './poison-guard.js';
import { Turn, type TurnHost, type TurnOutcome } from '../turn/turn.js';

/** A turn that blocks for longer is not replayed, or it would block every replicant, one after another. */
const LONGEST_REPLAYED_MS = 50;
/** How long an agent that is terminated by force tries to deliver its sends. */
const FORCED_DELIVERY_MS = 500;

/** Which turns may not start: all, or those of asynchronous handlers, which may take long. */
export type Hold = 'all' | 'long';

export class Executor implements Turns, TurnHost, StepHost {
  /** Whether a turn is open, or about to be. */
  private running = false;
  /** Whether that turn does nothing but wait. */
  private waiting = false;
  private readonly ledger: Ledger;
  private readonly scope: Scope;
  readonly intake: Intake;
  readonly poisonGuard: PoisonGuard;
  readonly outcomes: OutcomeWriter;
  readonly expiry: Expiry | undefined;

  private steps: StepRunner | undefined;
  /** The asynchronous handler whose turn is open, and the end of its time. */
  private followed: Run | undefined;
  private deadline: Timer | undefined;
  private alarm: Alarm | undefined;
  /** A due time that counts as having come, although the clock may have fallen back since it was set. */
  private reached: number | undefined;
  private farewell: Timer | undefined;
  private onHold: Hold | undefined;
  private pumpDue = false;

  /** `planned` says that the last leader, if any, left in good order. */
  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    planned: boolean,
  ) {
    const ledger = (this.ledger = agent.ledger);
    this.scope = new Scope(agent.services.env.clock);
    this.intake = new Intake(agent, log, services, this.scope, this);
    const inherited = planned || ledger.suspended ? 0 : ledger.mailbox.length;
    const handedOver = planned ? ledger.mailbox.first : undefined;
    this.poisonGuard = new PoisonGuard(this.scope, log, services, inherited, handedOver);
    this.outcomes = new OutcomeWriter(agent, log, services, this.scope, this.poisonGuard, () =>
      this.pump(),
    );
    const afterMs = ledger.life && agent.type ? keyedOptionsOf(agent.type).expireAfterMs : Infinity;
    if (afterMs < Infinity)
      this.expiry = new Expiry(this.scope, ledger, log, afterMs, () => this.pump());
  }

  /** Whether a turn has work in hand. One that waits has none. */
  get busy(): boolean {
    return this.running && !this.waiting;
  }

  /** Whether someone waits here for a job's output or result. */
  get hasReaders(): boolean {
    return this.intake.reads?.active ?? false;
  }

  get dispatcher(): OutboxDispatcher {
    return this.outcomes.dispatcher;
  }

  get held(): boolean {
    return this.onHold !== undefined;
  }

  /** Starts no such turn until `release`. Messages still join the mailbox. */
  hold(turns: Hold): void {
    this.onHold = turns;
    this.unloadIfHeld();
  }

  release(): void {
    this.onHold = undefined;
    this.pump();
  }

  /** Whether a message that has just arrived need not join the mailbox. */
  mayRunAtOnce(message: Message): boolean {
    const { mailbox, suspended } = this.ledger;
    return mailbox.length === 0 && !suspended && this.mayRun(message) && !isSuspect(message);
  }

  commanded(): void {
    const turn = this.followed?.turn;
    if (turn && this.ledger.forced) {
      const steps = turn.steps.unfinished();
      if (steps.length > 0) this.steps!.cancel(steps);
      turn.fail(endedByForce(this.agent.name, turn.message));
    } else this.wake();
  }

  /** Starts turns for as long as it may. */
  pump(): void {
    const { ledger } = this;
    for (let item = ledger.mailbox.first; item; item = ledger.mailbox.first) {
      if (ledger.suspended && ledger.phase !== 'ended' && !isControl(item)) return;
      if (this.poisonGuard.holds(item)) return;
      if (!this.running && this.staysParked()) return;
      if (!this.mayRun(item.message)) return this.pumpLater(item.message);
      if (ledger.phase !== 'ended' && this.poisonGuard.suspects(item)) this.runSuspect(item);
      else this.run(item.message, undefined, 0);
    }
    if (ledger.phase !== 'ended') return;
    if (ledger.outbox.size === 0) this.services.ended();
    else if (ledger.forced)
      this.farewell ??= this.scope.after(FORCED_DELIVERY_MS, () => this.services.ended());
  }

  /** Runs the mailbox's first message, or with a `caller` one that has just arrived. */
  run(message: Message, caller: Caller | undefined, ack: number): void {
    const { agent, services, scope } = this;
    const method = dispatch(agent, message);
    let outcome: TurnOutcome | undefined;
    let run: Run | undefined;
    if (typeof method === 'string') {
      const turn = new Turn(agent, message, this, this.ledger.record);
      services.at('before-handler');
      const began = scope.monotonic();
      outcome = inHandler(agent, message, () => turn.run(agent.type!.method(method)));
      const tookMs = scope.monotonic() - began;
      services.pacer.spend(tookMs);
      // A replay would meet each breakpoint again.
      const replayable = tookMs < LONGEST_REPLAYED_MS && !agent.services.env.voucher?.debugged;
      run = { turn, method, replayable };
    } else outcome = method;
    if (!outcome) {
      invariant(run, 'only a handler leaves its turn open');
      if (caller) this.intake.accept(caller, ack, message);
      return this.follow(run);
    }
    if (!caller) return this.finish(outcome, run);
    this.intake.reply(
      caller,
      message[Msg.serial],
      this.outcomes.answer(caller.sender, ack, message, outcome, run),
    );
  }

  driverFor(turn: Turn): StepRunner {
    const steps = new StepRunner(this.agent, turn, this.log, this.services, this);
    return (this.steps = steps);
  }

  requireUpgrade(feature: string): void {
    const server = this.services.outdatedServer();
    if (server === undefined) return;
    const text = `Agent "${this.agent.name}" cannot use ${feature} while server ${server} runs an older darx. Upgrade or remove that server.`;
    throw new DarxError('UNSUPPORTED', text, { outcome: 'not-handled' });
  }

  backupWithoutRoom(bytes: number): string | undefined {
    return this.services.backupWithoutRoom(bytes);
  }

  writeStage(entry: StageEntry, bytes: number): void {
    this.outcomes.stage(entry, bytes);
  }

  emit(turn: Turn, step: number | null, value: Uint8Array | null): void {
    if (value) turn.checkPart(value, true);
    const { startedAt, seed } = turn.fixInputs();
    this.log.append([Op.Emit, step, value, startedAt, seed], value?.length);
    this.intake.reads?.changed(this.ledger.currentJob!.id);
  }

  noteRest(waiting: boolean, dueAt: number | null): void {
    this.setAlarm(dueAt);
    if (waiting === this.waiting) return;
    this.waiting = waiting;
    this.deadline?.cancel();
    if (waiting) this.unloadIfHeld();
    else this.startDeadline(this.followed!);
  }

  hasCome(dueAt: number): boolean {
    return dueAt === this.reached || dueAt <= this.scope.now();
  }

  /** Whether a clock ahead of this one has set the wait or a timer for this time. */
  hasOneFromAhead(dueAt: number): boolean {
    return this.waitFromAhead !== undefined || !!this.outcomes.scheduler?.hasOneFromAhead(dueAt);
  }

  /** Ends the wait, and fires the timers, that a clock ahead of this one has set for up to this time. */
  fireDueBy(time: number): void {
    this.outcomes.scheduler?.fireDueBy(time);
    const dueAt = this.waitFromAhead;
    if (dueAt !== undefined && dueAt <= time) this.ring(dueAt);
  }

  /** Aborts the effects in flight. They run again once a commit proves that this replicant leads. */
  interruptEffects(): void {
    this.steps?.interrupt();
  }

  stop(): void {
    this.onHold = 'all';
    this.scope.close();
    this.setAlarm(null);
    this.outcomes.stop();
    this.agent.turn?.abandon();
    this.poisonGuard.stop();
    this.services.sender.close();
    for (const item of this.ledger.mailbox.all()) item.callers = undefined;
  }

  /** Has the open turn look for what it waits for, or runs the next. */
  private readonly wake = (): void => {
    if (!this.followed) return this.pump();
    this.noteRest(false, null);
    this.followed.turn.steps.schedule();
  };

  private ring(dueAt: number): void {
    this.reached = dueAt;
    this.wake();
  }

  private get lastStepAt(): number {
    return this.ledger.record?.steps.at(-1)?.[StepField.sentAt] ?? 0;
  }

  /** When the parked turn is due, if its wait began at a time that this clock has yet to reach. */
  private get waitFromAhead(): number | undefined {
    const [, dueAt = null] = this.ledger.record?.parked ?? [];
    if (dueAt === null) return undefined;
    const { lastStepAt } = this;
    return lastStepAt - this.scope.now() > toleranceMs(dueAt - lastStepAt) ? dueAt : undefined;
  }

  private setAlarm(dueAt: number | null): void {
    if (dueAt === null) return this.alarm?.set(null);
    this.alarm ??= new Alarm(this.agent.services.env.clock, (time) => this.ring(time));
    this.alarm.set(dueAt, this.lastStepAt);
  }

  /** A turn that waits is not replayed until there is something for it to do. */
  private staysParked(): boolean {
    if (!this.ledger.record?.parked) return false;
    const [, dueAt] = this.ledger.record.parked;
    if (dueAt !== null && this.hasCome(dueAt)) return false;
    if (!this.scope.closed) this.setAlarm(dueAt);
    return true;
  }

  /** A turn that woke during a handover would have its effects cut off. */
  private unloadIfHeld(): void {
    if (!this.onHold || !this.waiting || !this.ledger.record?.parked) return;
    this.followed!.turn.abandon();
    this.unfollow();
  }

  private isHeld(message: Message): boolean {
    if (this.onHold !== 'long') return this.onHold === 'all';
    const type = this.agent.type!;
    const handler = message[Msg.handler];
    return !type.has(handler) || type.method(handler).async;
  }

  private mayRun(message: Message): boolean {
    return (
      !this.running &&
      !this.isHeld(message) &&
      !this.log.congested &&
      !this.services.pacer.exhausted
    );
  }

  private pumpLater(message: Message): void {
    if (this.running || this.isHeld(message) || this.pumpDue) return;
    this.pumpDue = true;
    const again = (): void => {
      this.pumpDue = false;
      this.pump();
    };
    if (this.log.congested) this.log.afterCommit(again);
    else this.scope.defer(again);
  }

  private runSuspect(item: MailboxItem): void {
    const outcome = this.poisonGuard.counts(item) ? setAside(this.agent, item) : undefined;
    if (outcome) {
      completeOutcome(this.agent, item.message, outcome);
      return this.finish(outcome, undefined, true);
    }
    this.running = true;
    const wanted = (): boolean => this.ledger.mailbox.first === item;
    this.poisonGuard.attempt(item, wanted, () => {
      this.running = false;
      if (wanted()) this.run(item.message, undefined, 0);
      else this.poisonGuard.turnEnded();
      this.pump();
    });
  }

  /** Waits for an asynchronous handler. */
  private follow(run: Run): void {
    this.running = true;
    this.followed = run;
    this.startDeadline(run);
    run.turn.onEnd = (outcome) => {
      this.unfollow();
      this.finish(outcome, run);
      this.pump();
    };
  }

  private unfollow(): void {
    this.deadline?.cancel();
    this.setAlarm(null);
    this.running = this.waiting = false;
    this.followed = this.steps = undefined;
  }

  private startDeadline({ turn, method }: Run): void {
    const { name, type, services } = this.agent;
    const { limits, voucher } = services.env;
    const ms = type!.Class.timeoutMs ?? limits.handlerTimeoutMs;
    const blockedBefore = voucher?.blockedMs ?? 0;
    let grantedMs = 0;
    const expire = (): void => {
      // The handler gets back the time for which the server was blocked, but may be the cause itself.
      const lostMs = Math.min(
        (voucher?.blockedMs ?? 0) - blockedBefore,
        voucher?.debugged ? Infinity : limits.busyMs,
      );
      if (lostMs > grantedMs) {
        this.deadline = this.scope.after(lostMs - grantedMs, expire, PUNCTUAL);
        grantedMs = lostMs;
        return;
      }
      const text = `${name}.${method} took more than ${ms} ms, and was rolled back. Raise ${type!.name}.timeoutMs if it needs longer.`;
      turn.fail((turn.behind && turn.steps.shortfall) ?? new DarxError('HANDLER_TIMEOUT', text));
    };
    this.deadline = this.scope.after(ms, expire, PUNCTUAL);
  }

  private finish(outcome: TurnOutcome, run: Run | undefined, poison = false): void {
    const item = this.ledger.mailbox.current;
    const reply = this.outcomes.finish(outcome, run, poison);
    this.steps = undefined;
    this.poisonGuard.turnEnded();
    this.intake.announce(item, reply);
    // The time that a message waits and runs is not idle.
    if (!item.timer && this.ledger.phase !== 'ended') this.expiry?.noteMessage();
  }
}
