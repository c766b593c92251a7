/** Writes the outcomes of a leader's turns as entries, and sets their timers and sends going. */
import { messageOf } from '../../base/assert.js';
import { digest } from '../../base/digest.js';
import type { Scope } from '../../base/scope.js';
import type { Agent } from '../agent.js';
import { nextTick } from '../api/cron.js';
import { TimerScheduler, nextDue } from './timer-scheduler.js';
import { OutboxDispatcher } from './outbox-dispatcher.js';
import { completeOutcome } from '../turn/dispatch.js';
import {
  CONTROL,
  Msg,
  OP,
  Op,
  OutcomeField,
  REPLAY,
  SEND,
  TimerField,
  errorOf,
  isFailure,
  sizeOfReply,
  type AnswerEntry,
  type FinishEntry,
  type Message,
  type OutboxItem,
  type Replay,
  type Reply,
  type StageEntry,
  type TimerSpec,
} from '../ledger/entry.js';
import type { ReplicatedLog, LeaderServices } from './leader-services.js';
import type { Ledger } from '../ledger/ledger.js';
import type { PoisonGuard } from './poison-guard.js';
import type { Turn, TurnOutcome } from '../turn/turn.js';

/** A turn that ran the user's code. */
export interface Run {
  turn: Turn;
  method: string;
  replayable: boolean;
}

export class OutcomeWriter {
  private readonly ledger: Ledger;
  readonly dispatcher: OutboxDispatcher;
  /** Made for the first timer. */
  scheduler: TimerScheduler | undefined;
  /** Handlers that an active replicant could not replay. */
  private nondeterministic: Set<string> | undefined;

  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    private readonly scope: Scope,
    private readonly poisonGuard: PoisonGuard,
    /** Called when there may be a turn to run, or the agent may have ended. */
    private readonly pump: () => void,
  ) {
    this.ledger = agent.ledger;
    this.dispatcher = new OutboxDispatcher(agent, log, services, pump);
    if (this.ledger.timers.size > 0) this.scheduler = this.startScheduler();
  }

  /** Has this handler's turns go to active replicants as changes. False if they did already. */
  stopReplaying(method: string): boolean {
    const { size } = (this.nondeterministic ??= new Set());
    return this.nondeterministic.add(method).size > size;
  }

  /** Ends the turn of a message that never joined the mailbox, and returns what its sender is to be told. */
  answer(
    sender: string,
    ack: number,
    message: Message,
    outcome: TurnOutcome,
    run: Run | undefined,
  ): Reply {
    const reply = this.settle(message, outcome, run, false);
    const { changes, outputs } = outcome;
    this.write(
      [Op.Answer, changes, reply, outputs, sender, ack, message[Msg.serial], message[Msg.sentAt]],
      run,
      0,
    );
    return reply;
  }

  /** Ends the turn of the mailbox's first message, and returns what its sender is to be told. */
  finish(outcome: TurnOutcome, run: Run | undefined, poison: boolean): Reply {
    const { message, timer } = this.ledger.mailbox.current;
    const { stage, cancelledBelow } = this.ledger.record ?? {};
    // A backup's replay has no stages and no cancels.
    if (run && (stage || cancelledBelow)) run.replayable = false;
    const failed = !run || isFailure(outcome.reply);
    const reply = this.settle(message, outcome, run, poison);
    if (stage?.changes) {
      (outcome.outputs ??= {}).staged = true;
      if (failed) this.keepStages(outcome, stage.changes);
    }
    if (message[Msg.extras]?.job !== undefined) (outcome.outputs ??= {}).endedAt = this.scope.now();
    const spec = this.ledger.timers.get(timer);
    // One poisoned tick may be bad luck, which must not end a periodic timer. Two in a row do.
    const again = spec && !(poison && spec[TimerField.suspect]) ? this.nextDue(spec) : undefined;
    if (again !== undefined) {
      const outputs = (outcome.outputs ??= {});
      outputs.again = again;
      if (poison) outputs.suspect = true;
    }
    this.write([Op.Finish, outcome.changes, reply, outcome.outputs], run, timer);
    this.dispatcher.sendAllInherited();
    return reply;
  }

  stage(entry: StageEntry, bytes: number): void {
    this.commit(entry, bytes, undefined, 0);
  }

  stop(): void {
    this.scheduler?.close();
  }

  private nextDue([handler, , dueAt, everyMs, , , cron]: TimerSpec): number | undefined {
    const now = this.scope.now();
    if (!cron) return everyMs ? nextDue(dueAt, everyMs, now) : undefined;
    try {
      return nextTick(cron, Math.max(now, dueAt));
    } catch (error) {
      // This server's Node may lack a time zone that an earlier leader's had.
      const { name, services } = this.agent;
      services.env.log.error(`The cron timer ${name}.${handler} ends: ${messageOf(error)}`);
      return undefined;
    }
  }

  /** Makes what a failed turn's stages had committed its changes. */
  private keepStages(outcome: TurnOutcome, changes: Uint8Array): void {
    if (changes.length === 0) return;
    this.agent.state.apply(changes);
    outcome.changes = changes;
  }

  /** Completes an outcome, and returns what its sender is to be told. */
  private settle(
    message: Message,
    outcome: TurnOutcome,
    run: Run | undefined,
    keepLetter: boolean,
  ): Reply {
    const { agent, services } = this;
    if (run) {
      services.counters.turns++;
      if (isFailure(outcome.reply)) {
        services.counters.failedTurns++;
        run.replayable = false;
      } else agent.state.commit();
      completeOutcome(agent, message, outcome);
      services.at('after-handler');
    }
    const { reply } = outcome;
    const unawaited = message[Msg.kind] === SEND || (keepLetter && message[Msg.kind] !== CONTROL);
    // An agent's timers, which have no serial, end with it. What others sent must not vanish unseen.
    const lapsed = this.ledger.phase === 'ended' && message[Msg.serial] === 0;
    if (unawaited && isFailure(reply) && !lapsed) {
      (outcome.outputs ??= {}).letter = this.dispatcher.letter(
        agent.name,
        message,
        errorOf(reply),
        true,
      );
    }
    return message[Msg.kind] === SEND ? null : reply;
  }

  private write(entry: AnswerEntry | FinishEntry, run: Run | undefined, timer: number): void {
    const changes = entry[OutcomeField.changes];
    const reply = entry[OutcomeField.reply];
    const outputs = entry[OutcomeField.outputs];
    const bytes = (changes?.length ?? 0) + sizeOfReply(reply) + (run?.turn.outputBytes ?? 0);
    const replayed =
      run?.replayable && this.log.replayed && !this.nondeterministic?.has(run.method);
    this.commit(entry, bytes, replayed ? replayOf(entry, run) : undefined, timer);
    if (outputs?.ended || outputs?.terminate) this.scope.defer(this.pump);
  }

  private commit(
    entry: AnswerEntry | FinishEntry | StageEntry,
    bytes: number,
    replay: Replay | undefined,
    timer: number,
  ): void {
    const outputs = entry[OutcomeField.outputs];
    if (outputs?.timers && !this.scope.closed) this.scheduler ??= this.startScheduler();
    if (outputs?.sends) this.stamp(outputs.sends);
    this.log.append(entry, bytes, replay);
    if (timer || outputs) this.scheduler?.update(timer, outputs?.cancels);
    if (outputs?.sends) this.dispatcher.dispatch(outputs.sends);
  }

  /**
   * A send is dated when it can first leave, which may be days after the handler made it. With the older
   * date, a successor's repeat would be refused as a retry of something that the receiver has forgotten.
   */
  private stamp(sends: OutboxItem[]): void {
    const now = this.scope.now();
    for (const [, message] of sends) if (message[Msg.serial] === 0) message[Msg.sentAt] = now;
  }

  private startScheduler(): TimerScheduler {
    return new TimerScheduler(this.agent.services.env.clock, this.ledger, (id, inherited) => {
      if (this.ledger.phase === 'ended') return;
      this.log.append([Op.Fire, id]);
      if (inherited) this.poisonGuard.holdTimer(id, this.pump);
      this.pump();
    });
  }
}

function replayOf(entry: AnswerEntry | FinishEntry, { turn, method }: Run): Replay {
  const bare = entry.slice() as typeof entry;
  const changes = entry[OutcomeField.changes];
  bare[OutcomeField.changes] = null;
  const args = entry[OP] === Op.Answer ? turn.message[Msg.args] : null;
  const replay: Replay = [
    REPLAY,
    bare,
    changes ? digest(changes) : 0,
    turn.startedAt,
    turn.seed,
    method,
    args,
  ];
  const caller = turn.message[Msg.extras]?.caller;
  if (caller !== undefined) replay.push(caller);
  return replay;
}
