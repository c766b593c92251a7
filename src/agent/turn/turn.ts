/**
 * One run of one handler. It collects what the handler does, and lets nothing out: its outcome
 * becomes an entry, or is thrown away whole. A wait ends a stage, whose outcome is an entry too.
 */
import { AsyncLocalStorage } from 'node:async_hooks';
import { checkSize } from '../../base/check.js';
import { decodeValue, encodeError, encodeFor } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { randomId, seededRandom, type Random } from '../../base/random.js';
import type { Agent } from '../agent.js';
import {
  Msg,
  Op,
  SEND,
  errorOf,
  isFailure,
  type Message,
  type Outputs,
  type Reply,
  type StageEntry,
} from '../ledger/entry.js';
import type { Stage, TurnRecord } from '../ledger/ledger-image.js';
import { copyAdmission, refusalToDecode } from '../room.js';
import { conform } from '../state/conform.js';
import { Steps, divergence, type Step, type StepDriver, type StepOwner } from './steps.js';
import type { Handler } from '../api/task-type.js';
import { errorTypeOf, TurnSpan } from './tracing.js';

export interface TurnOutcome {
  reply: Reply;
  changes: Uint8Array | null;
  outputs: Outputs | null;
}

/** What a leader lends a turn. A backup that replays one has none. */
export interface TurnHost {
  driverFor(turn: Turn): StepDriver;
  /** Throws UNSUPPORTED while a server of the cluster could not apply the entries of a feature. */
  requireUpgrade(feature: string): void;
  /** The server of a backup whose heap cannot take so much more, if there is one. */
  backupWithoutRoom(bytes: number): string | undefined;
  writeStage(entry: StageEntry, bytes: number): void;
  /** Adds to the running job's output. jobs.ts says what a null means. */
  emit(turn: Turn, step: number | null, value: Uint8Array | null): void;
}

const NO_CHANGES = new Uint8Array(0);

// Tells a handler's own continuations from stray callbacks. It slows every promise of the process
// once it is used, so synchronous handlers do without.
const flow = new AsyncLocalStorage<number>();
let lastFlow = 0;
const NO_TURN = -1;

/** Runs code that belongs to no turn, whoever caused it to run. */
export function outsideTurns<T>(work: () => T): T {
  return flow.run(NO_TURN, work);
}

export function isOutsideTurns(): boolean {
  return flow.getStore() === NO_TURN;
}

export class Turn implements StepOwner {
  /** Zero and empty until the handler asks, since most never do. */
  startedAt = 0;
  seed = '';
  outputs: Outputs | null = null;
  outputBytes = 0;
  /** The arguments of the timers that it has set, less those of the ones that it has cancelled. */
  timerBytes = 0;
  /** Takes the outcome, if `run` does not return it. */
  onEnd: ((outcome: TurnOutcome) => void) | undefined;
  /** Called however the turn ends. */
  onClose: (() => void) | undefined;
  span: TurnSpan | undefined;
  behind: Stage | undefined;
  /** Whether the agent is to end with it. */
  terminates = false;
  /** How often the handler has emitted. */
  private emitted = 0;
  private ownSteps: Steps | undefined;
  private generator: Random | undefined;
  private flowId: number | undefined;
  private inline = false;
  private failure: { error: unknown } | undefined;

  constructor(
    private readonly agent: Agent,
    readonly message: Message,
    readonly host: TurnHost | undefined,
    private readonly record: TurnRecord | null,
  ) {
    if (!record) return;
    this.startedAt = record.startedAt;
    this.seed = record.seed;
    this.behind = record.stage;
  }

  get steps(): Steps {
    return (this.ownSteps ??= new Steps(
      this.agent.services.env.clock,
      this.record,
      this.host?.driverFor(this),
      this,
    ));
  }

  /** Whether what the handler does now has been done before. */
  get replaying(): boolean {
    return !this.host || (this.record !== null && this.steps.replaying);
  }

  isRunning(): boolean {
    return this.inline || flow.getStore() === this.flowId;
  }

  now(): number {
    return this.ownSteps?.now || (this.startedAt ||= this.agent.services.env.clock.now());
  }

  get random(): Random {
    return (this.generator ??= seededRandom(this.fixInputs().seed));
  }

  /** Draws the time and the seed, if the handler has not yet. */
  fixInputs(): { startedAt: number; seed: string } {
    const { clock, random } = this.agent.services.env;
    return {
      startedAt: (this.startedAt ||= clock.now()),
      seed: (this.seed ||= randomId(random, 26)),
    };
  }

  /** Notes an output, of about `bytes`. */
  output(bytes: number): Outputs {
    this.outputBytes += bytes + 32;
    return (this.outputs ??= {});
  }

  emit(value: Uint8Array): void {
    const job = this.agent.ledger.currentJob;
    if (!job) return;
    const isNew = this.emitted >= job.emitted;
    if (isNew && this.host) this.host.emit(this, null, value);
    else this.checkPart(value, isNew);
    this.emitted++;
  }

  /** Throws if the job's output cannot take this part. A replay must be refused the same parts. */
  checkPart(value: Uint8Array, isNew: boolean): void {
    const { name, ledger, services } = this.agent;
    const { messageBytes, outputParts, outputBytes } = services.env.limits;
    const { handler, parts, bytes } = ledger.currentJob!;
    checkSize(`a part of the output of ${name}.${handler}`, value.length, messageBytes);
    // Its own size does not count, so that no smaller part gets in after one is refused.
    if (!isNew || (parts.length < outputParts && bytes < outputBytes)) return;
    const text = `The output of ${name}.${handler} has reached the limit outputParts of ${outputParts} or outputBytes of ${outputBytes}. Emit less, or go on in another job.`;
    throw new DarxError('LIMIT_EXCEEDED', text);
  }

  endStage(round: number, steps: number): void {
    const { stage } = this.agent.ledger.record ?? {};
    let changes: Uint8Array | null;
    try {
      changes = this.agent.state.preview() ?? NO_CHANGES;
      if (Buffer.compare(changes, stage?.changes ?? NO_CHANGES) === 0) changes = null;
      this.checkBytes(changes);
    } catch (error) {
      return this.fail(error);
    }
    if (stage && !changes && !this.outputs) return;
    const { startedAt, seed } = this.fixInputs();
    const bytes = (changes?.length ?? 0) + this.outputBytes;
    this.host!.writeStage(
      [Op.Stage, changes, [round, steps], this.outputs, startedAt, seed],
      bytes,
    );
    this.clearOutputs();
  }

  /** What the stages committed stands, even if new code or chance has made this run differ. */
  catchUp(): void {
    const { agent } = this;
    const staged = this.behind!.changes ?? NO_CHANGES;
    this.behind = undefined;
    this.clearOutputs();
    this.inline = true;
    try {
      if (Buffer.compare(agent.state.preview() ?? NO_CHANGES, staged) === 0) return;
      const committed = agent.state.fork(agent, staged, copyAdmission(agent));
      agent.state.root = conform(agent.state.root, committed.copy());
    } catch (error) {
      this.inline = false;
      this.fail(error);
    } finally {
      this.inline = false;
    }
  }

  refusalOf({ label, work }: Step, result: Reply): DarxError | undefined {
    if (!result) return undefined;
    const nested = isFailure(result) || (work.kind === 'call' && work.extras.verb === 'read');
    const bytes = isFailure(result) ? errorOf(result) : result;
    return refusalToDecode(this.agent, `the result of the ${label}`, bytes, nested);
  }

  /** Throws unless the outbox has room for so many more sends. */
  checkOutbox(sends: number): void {
    const { ledger, services, name } = this.agent;
    const { outboxMessages, outboxBytes } = services.env.limits;
    const count = ledger.outbox.size + (this.outputs?.sends?.length ?? 0) + sends;
    if (this.behind || (count <= outboxMessages && ledger.outboxBytes <= outboxBytes)) return;
    const text = `Agent "${name}" has too many undelivered sends. Send less, or see why the receivers lag.`;
    throw new DarxError('LIMIT_EXCEEDED', text);
  }

  /**
   * Returns the outcome, or nothing if the handler goes on asynchronously. After a success the
   * state's turn is still open, for the caller to commit or roll back.
   */
  run(handler: Handler): TurnOutcome | undefined {
    const { agent } = this;
    agent.open(this);
    let result: unknown;
    try {
      const refusal = refusalToDecode(agent, 'the arguments of a turn', this.message[Msg.args]);
      if (refusal) throw refusal;
      const args = decodeValue(this.message[Msg.args]) as unknown[];
      const { instance } = agent;
      this.inline = true;
      result =
        handler.async || this.message[Msg.extras]?.trace
          ? this.runWrapped(handler, () => handler.run.apply(instance, args))
          : handler.run.apply(instance, args);
      if (!isThenable(result) && !this.ownSteps?.owes()) return this.succeed(result);
      this.follow(handler, result);
    } catch (error) {
      return this.conclude(error);
    } finally {
      this.inline = false;
    }
    return this.failure && this.conclude(this.failure.error);
  }

  /** Ends the turn with an error that the handler cannot catch. */
  fail(error: unknown): void {
    if (this.agent.turn !== this) return;
    if (this.inline) this.failure ??= { error };
    else this.onEnd?.(this.conclude(error));
  }

  /** Cuts the handler off, and undoes what it did. It may run again, so not on the fields that it has left. */
  abandon(): void {
    if (this.agent.turn === this) this.agent.retireInstance();
    this.undo(this.agent.ledger.record?.parked ? undefined : 'ABORTED');
  }

  private undo(errorType: string | undefined): void {
    if (this.agent.turn !== this) return;
    this.close(errorType);
    this.agent.state.rollback();
  }

  private runWrapped(handler: Handler, call: () => unknown): unknown {
    const parent = this.host && this.message[Msg.extras]?.trace;
    const title = `${this.agent.type!.name}.${this.message[Msg.handler]}`;
    const awaited = this.message[Msg.kind] !== SEND && this.message[Msg.extras]?.job === undefined;
    const span = (this.span = parent && new TurnSpan(parent, title, this.agent.name, awaited));
    const traced = span ? () => span.within(call) : call;
    return handler.async ? flow.run((this.flowId = ++lastFlow), traced) : traced();
  }

  private follow(handler: Handler, result: unknown): void {
    // A plain method that returns a promise ran in its caller's flow, this once.
    this.flowId ??= flow.getStore();
    handler.async = true;
    Promise.resolve(result).then(
      (value) => this.returned(value),
      (error: unknown) => this.fail(error),
    );
  }

  private returned(value: unknown): void {
    if (this.agent.turn !== this) return;
    if (this.ownSteps?.owes()) this.ownSteps.whenPaid(() => this.returned(value));
    else this.onEnd?.(this.succeed(value));
  }

  private succeed(value: unknown): TurnOutcome {
    const { agent, message } = this;
    const { messageBytes } = agent.services.env.limits;
    try {
      if (this.failure) throw this.failure.error;
      if (this.record && this.steps.shortfall) throw this.steps.shortfall;
      if (this.behind) throw divergence('a wait', 'its end');
      this.ownSteps?.throwUnheeded();
      let reply: Reply = null;
      if (this.host && (message[Msg.kind] !== SEND || message[Msg.extras]?.key !== undefined)) {
        const what = (): string => `the reply of ${agent.name}.${message[Msg.handler]}`;
        reply = encodeFor(agent, value, what);
        if (reply.length > messageBytes) checkSize(what(), reply.length, messageBytes);
      }
      if (this.ownSteps && this.host) this.handOverCalls(this.ownSteps);
      const changes = agent.state.prepare() ?? null;
      this.checkBytes(changes);
      if (this.terminates) this.output(0).terminate = true;
      this.close();
      return { reply, changes, outputs: this.outputs };
    } catch (error) {
      return this.conclude(error);
    }
  }

  private checkBytes(changes: Uint8Array | null): void {
    const { name, services } = this.agent;
    const { turnBytes } = services.env.limits;
    const bytes = (changes?.length ?? 0) + this.outputBytes;
    if (bytes > turnBytes)
      checkSize(`the turn of ${name}.${this.message[Msg.handler]}`, bytes, turnBytes);
  }

  private clearOutputs(): void {
    this.outputs = null;
    this.outputBytes = this.timerBytes = 0;
  }

  /** A call that nobody awaits any more is still delivered exactly once: as a send. */
  private handOverCalls(steps: Steps): void {
    const sends: Outputs['sends'] = [];
    for (const { number, work } of steps.unfinished()) {
      const { record } = this.agent.ledger;
      if (work.kind !== 'call' || work.extras.verb === 'read') continue;
      if (number < (record?.cancelledBelow ?? 0)) continue;
      const [, serial = 0, sentAt = this.now()] = record?.steps[number] ?? [];
      const extras = { ...work.extras };
      delete extras.chain;
      sends.push([work.target, [serial, sentAt, SEND, work.handler, work.args, extras]]);
    }
    if (sends.length === 0) return;
    this.checkOutbox(sends.length);
    const bytes = sends.reduce((sum, [, message]) => sum + message[Msg.args].length, 0);
    this.output(bytes).sends = [...sends, ...(this.outputs?.sends ?? [])];
  }

  private conclude(thrown: unknown): TurnOutcome {
    const cause = this.failure ? this.failure.error : thrown;
    // That is true of one of the turn's own calls. Its caller would send again, and repeat effects.
    if (this.ownSteps && cause instanceof DarxError && cause.outcome === 'not-handled') {
      Reflect.deleteProperty(cause, 'outcome');
    }
    // The error may point into the state, so it is encoded before the rollback.
    const error = boundedError(this.agent, this.message, cause);
    this.undo(this.span && errorTypeOf(cause));
    return { reply: [error], changes: null, outputs: null };
  }

  private close(errorType?: string): void {
    this.agent.turn = undefined;
    this.onClose?.();
    this.ownSteps?.close();
    this.span?.end(errorType);
  }
}

/** What a handler threw, encoded, or else why that is too large. */
export function boundedError(agent: Agent, message: Message, cause: unknown): Uint8Array {
  agent.noteThrown(cause);
  const error = encodeError(cause);
  try {
    const what = `the error of ${agent.name}.${message[Msg.handler]}`;
    checkSize(what, error.length, Math.max(4096, agent.services.env.limits.messageBytes));
    return error;
  } catch (tooLarge) {
    return encodeError(tooLarge);
  }
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as PromiseLike<unknown>)?.then === 'function';
}
