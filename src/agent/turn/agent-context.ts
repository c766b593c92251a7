import type { Logger } from 'winston';
import {
  checkCount,
  checkKeys,
  checkName,
  checkNumber,
  checkSize,
  invalid,
} from '../../base/check.js';
import { decodeError, encodeFor, encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import { FIXED_LIMITS } from '../../base/limits.js';
import { createLogger } from '../../base/logger.js';
import { randomUuid } from '../../base/random.js';
import type { Agent } from '../agent.js';
import { checkCallOptions, handlerProxy, type CallOptions } from '../api/calls.js';
import { checkCron, type CronSchedule, type StoredCron } from '../api/cron.js';
import type {
  EffectContext,
  EffectOptions,
  TaskContext,
  TaskReference,
} from '../api/task-context.js';
import { jobHandle, type Job } from '../api/job.js';
import { cancelled } from '../executor/commands.js';
import { Msg, SEND, SUBJECT, TimerField, type Extras, type TimerSpec } from '../ledger/entry.js';
import { startRequest, type StartOptions } from '../api/start-options.js';
import { checkLabels, keyedName, type Labels } from '../api/keys.js';
import { objectsIn } from '../state/originals.js';
import { CALL_LABEL, cycleError, type Work } from './steps.js';
import type { TaskClass } from '../api/task-shell.js';
import type { Turn } from './turn.js';

/** `start` is set for a keyed agent, which the message starts if need be. */
type ReferenceOptions = CallOptions & Pick<Extras, 'start' | 'verb'>;

interface Cache {
  readonly rollbacks: number;
  readonly values: Map<string, unknown>;
  /** What the last turn that used the cache put in the state. They no longer lead to it. */
  originals?: WeakSet<object>;
}

const TIMER_PREFIX = 'timer-';
const NO_CTX = 'It cannot use ctx';
let quietLog: Logger | undefined;

export function timerName(id: number): string {
  return TIMER_PREFIX + id;
}

/** `this.ctx`: checks what a handler asks for, and notes it in the running turn. */
export class AgentContext implements TaskContext {
  readonly #agent: Agent;
  #log: Logger | undefined;
  #cache: Cache | undefined;

  constructor(agent: Agent) {
    this.#agent = agent;
  }

  static agentOf(context: AgentContext): Agent {
    return context.#agent;
  }

  get name(): string {
    return this.#agent.name;
  }

  get key(): string {
    return this.#agent.key;
  }

  get caller(): string | undefined {
    const agent = this.#agent;
    return (agent.read ?? agent.runningTurn(NO_CTX)).message[Msg.extras]?.caller;
  }

  get log(): Logger {
    const { turn, services } = this.#agent;
    if (services.agentLog && !turn?.replaying) return (this.#log ??= services.agentLog(this.name));
    return (quietLog ??= createLogger('', { level: 'silent' }));
  }

  now(): number {
    const agent = this.#agent;
    return agent.read ? agent.services.env.clock.now() : agent.runningTurn(NO_CTX).now();
  }

  random(): number {
    return this.#turn().random();
  }

  uuid(): string {
    return randomUuid(this.#turn().random);
  }

  cache<Value>(key: string, make: () => Value): Value {
    checkName("A cache's key", key);
    if (typeof make !== 'function') throw invalid("A cache's maker", 'a function', make);
    const agent = this.#agent;
    // The cache may hold what an open turn has not committed.
    if (agent.read) return make();
    agent.runningTurn(NO_CTX);
    const { rollbacks } = agent.state;
    if (this.#cache?.rollbacks !== rollbacks) this.#cache = { rollbacks, values: new Map() };
    const cache = this.#cache;
    const { values, originals } = cache;
    if (originals) {
      for (const [other, value] of values)
        if ([...objectsIn(value)].some((object) => originals.has(object))) values.delete(other);
      cache.originals = undefined;
    }
    agent.state.onCopied = (objects) => (cache.originals = new WeakSet(objects));
    if (!values.has(key)) values.set(key, make());
    return values.get(key) as Value;
  }

  findTask<T>(name: string): TaskReference<T> {
    return this.#reference(checkName("An agent's name", name), {});
  }

  task<T>(type: TaskClass | string, key: string): TaskReference<T> {
    return this.#reference(keyedName(type, key), { start: true });
  }

  async startTask<T>(
    type: TaskClass | string,
    name: string,
    options: StartOptions = {},
  ): Promise<TaskReference<T>> {
    const request = startRequest(type, name, options, this.#agent.services.env.limits);
    // An agent that is in a turn has started, and one of our callers could not answer.
    if (!this.#chain(this.#turn()).includes(name)) {
      await this.#step(`start of "${name}"`, { kind: 'start', request });
    }
    return this.findTask(name);
  }

  effect<Result>(
    label: string,
    run: (context: EffectContext) => Result | PromiseLike<Result>,
    options: EffectOptions = {},
  ): Promise<Result> {
    checkName("An effect's label", label);
    if (typeof run !== 'function') throw invalid("An effect's work", 'a function', run);
    checkKeys('Effect options', options, ['retries', 'backoffMs']);
    const retries = checkCount('retries', options.retries ?? 0, 0);
    const backoffMs = checkNumber('backoffMs', options.backoffMs ?? 100, 0);
    const work: Work = { kind: 'effect', run, retries, backoffMs };
    return this.#step(`effect "${label}"`, work) as Promise<Result>;
  }

  emit(value: unknown): void {
    this.#turn().emit(encodeValue(value, `the output of agent "${this.name}"`));
  }

  waitFor<Value>(name: string, options: { timeoutMs?: number } = {}): Promise<Value> {
    checkName("A signal's name", name);
    const { timeoutMs = Infinity } = checkKeys('Wait options', options, ['timeoutMs']);
    if (timeoutMs !== Infinity) checkNumber('timeoutMs', timeoutMs, 0);
    return this.#wait(`wait for "${name}"`, name, timeoutMs) as Promise<Value>;
  }

  sleep(ms: number): Promise<void> {
    checkNumber("A sleep's length", ms, -Infinity);
    return this.#wait('sleep', undefined, ms) as Promise<void>;
  }

  terminate(): void {
    this.#upgradedTurn('ctx.terminate').terminates = true;
  }

  after(ms: number, handler: string, ...args: unknown[]): string {
    return this.#timer(checkNumber("A timer's delay", ms, -Infinity), 0, handler, args);
  }

  every(ms: number, handler: string, ...args: unknown[]): string {
    return this.#timer(checkNumber("A timer's period", ms, 1), ms, handler, args);
  }

  cron(schedule: CronSchedule, handler: string, ...args: unknown[]): string {
    const now = this.#upgradedTurn('ctx.cron').now();
    const [cron, dueAt] = checkCron(schedule, now);
    return this.#timer(dueAt - now, 0, handler, args, cron);
  }

  cancel(name: string): boolean {
    const turn = this.#turn();
    const { timers } = this.#agent.ledger;
    const { lastTimer } = turn.behind ?? this.#agent.ledger;
    if (typeof name !== 'string') throw invalid("A timer's id", 'a string', name);
    const id = Number(name.slice(TIMER_PREFIX.length));
    if (!Number.isInteger(id) || timerName(id) !== name) return false;
    // The ledger is ahead of a handler that is replayed, and has lost the timers that it cancelled.
    if (turn.behind) {
      if (!turn.behind.cancels.includes(id) || turn.outputs?.cancels?.includes(id)) return false;
      (turn.output(0).cancels ??= []).push(id);
      return true;
    }
    const timer = timers.get(id) ?? turn.outputs?.timers?.[id - lastTimer - 1];
    if (!timer || timer === this.#spentTimer() || turn.outputs?.cancels?.includes(id)) return false;
    turn.timerBytes -= timer[TimerField.args].length;
    (turn.output(0).cancels ??= []).push(id);
    return true;
  }

  publish(event: unknown): number {
    const turn = this.#turn();
    const bytes = this.#encode(event, `an event of agent "${this.name}"`);
    const { lastEvent } = turn.behind ?? this.#agent.ledger;
    return lastEvent + (turn.output(bytes.length).events ??= []).push(bytes);
  }

  setCriticality(criticality: number): void {
    checkNumber('Criticality', criticality, 0, 1);
    this.#turn().output(0).criticality = criticality;
  }

  setLabels(labels: Labels): void {
    const checked = checkLabels(labels);
    this.#turn().output(JSON.stringify(checked).length).labels = checked;
  }

  holdSteps(): () => void {
    return this.#turn().steps.hold();
  }

  cancellation(): DarxError | undefined {
    const { turn } = this.#agent;
    if (!turn?.isRunning()) return undefined;
    const errors = turn.steps.all.flatMap(({ error }) => (error ? [decodeError(error)] : []));
    // A step also fails with CANCELLED if it reads another job that was cancelled.
    const own = cancelled(this.name, turn.message);
    const struck = errors.some((one) => one instanceof DarxError && one.message === own.message);
    return struck ? own : undefined;
  }

  #turn(): Turn {
    return this.#agent.currentTurn(NO_CTX);
  }

  /** A turn that has used a feature before goes on doing so. */
  #upgradedTurn(feature: string): Turn {
    const turn = this.#turn();
    if (!this.#agent.ledger.record?.stage) turn.host?.requireUpgrade(feature);
    return turn;
  }

  #wait(label: string, signal: string | undefined, ms: number): Promise<unknown> {
    this.#upgradedTurn('waits');
    return this.#step(label, { kind: 'wait', signal, ms });
  }

  #chain(turn: Turn): string[] {
    return [
      ...(turn.message[Msg.extras]?.chain ?? []).filter((name) => name !== this.name),
      this.name,
    ];
  }

  #encode(value: unknown, what: string): Uint8Array {
    const bytes = encodeFor(this.#agent, value, what);
    checkSize(what, bytes.length, this.#agent.services.env.limits.messageBytes);
    return bytes;
  }

  #exceeded(what: string, wayOut: string): DarxError {
    return new DarxError('LIMIT_EXCEEDED', `Agent "${this.name}" has too many ${what}. ${wayOut}`);
  }

  #step(label: string, work: Work): Promise<unknown> {
    const { steps } = this.#turn();
    if (steps.all.length >= this.#agent.services.env.limits.turnSteps) {
      throw this.#exceeded('calls and effects in one turn', 'Go on in a later turn, by ctx.after.');
    }
    return steps.issue(label, work);
  }

  #timer(
    ms: number,
    everyMs: number,
    handler: string,
    values: unknown[],
    cron?: StoredCron,
  ): string {
    const turn = this.#turn();
    const { ledger, type, services } = this.#agent;
    if (!type!.takesTimer(handler)) {
      throw type!.unknownHandler(String(handler), `A timer of agent "${this.name}"`);
    }
    const count = ledger.timers.size + (turn.outputs?.timers?.length ?? 0);
    if (!turn.behind && count >= services.env.limits.timers) {
      throw this.#exceeded('timers', 'Cancel some, or let one timer serve many deadlines.');
    }
    const args = this.#encode(values, `the arguments of the timer ${this.name}.${handler}`);
    // An agent that is past the limit may still put one timer in the place of another.
    const growth =
      turn.timerBytes + args.length - (this.#spentTimer()?.[TimerField.args].length ?? 0);
    const { timerBytes } = services.env.limits;
    if (!turn.behind && growth > 0 && ledger.timerBytes + growth > timerBytes) {
      throw this.#exceeded(
        `bytes in its timers' arguments: the limit timerBytes is ${timerBytes}`,
        'Keep the data in the state, and give the timer its key.',
      );
    }
    turn.timerBytes += args.length;
    const timer: TimerSpec = [handler, args, turn.now() + ms, everyMs];
    // Only the wall clock says when a cron timer is due.
    if (cron) timer.push(false, Infinity, cron);
    else if (!everyMs) timer.push(false, Math.max(0, ms));
    const { lastTimer } = turn.behind ?? ledger;
    return timerName(lastTimer + (turn.output(args.length).timers ??= []).push(timer));
  }

  /** The timer that began this turn, if it fires only once. */
  #spentTimer(): TimerSpec | undefined {
    const { timers, mailbox } = this.#agent.ledger;
    const timer = timers.get(mailbox.first?.timer ?? 0);
    return timer?.[TimerField.everyMs] === 0 && !timer[TimerField.cron] ? timer : undefined;
  }

  #arguments(target: string, handler: string, values: unknown[]): Uint8Array {
    // The name is stored with the message, and no other limit counts it.
    if (handler.length > FIXED_LIMITS.nameBytes) checkName("A handler's name", handler);
    return this.#encode(values, `the arguments of ${target}.${handler}`);
  }

  #reference<T>(name: string, options: ReferenceOptions): TaskReference<T> {
    return {
      name,
      call: handlerProxy((handler, args) => this.#call(name, handler, args, options)),
      send: handlerProxy((handler, args) => this.#send(name, handler, args, options)),
      begin: handlerProxy((handler, args) =>
        this.#ask(name, handler, args, { ...options, verb: 'begin' }).then((id) =>
          this.#job(name, id as string, options),
        ),
      ),
      job: (id) => this.#job(name, id, options),
      signal: (signal, value) => {
        this.#upgradedTurn('signals');
        const subject = SUBJECT + checkName("A signal's name", signal);
        return this.#send(name, subject, [value], { ...options, verb: 'signal' });
      },
      with: (more) =>
        this.#reference(name, {
          ...options,
          ...checkCallOptions(more, ['timeoutMs', 'idempotencyKey']),
        }),
    };
  }

  #job<Result>(target: string, id: string, { timeoutMs }: CallOptions): Job<Result> {
    return jobHandle(id, (verb, args) => {
      const [wanted] = args;
      const wait = target === this.name && verb === 'read' && wanted !== 'status';
      // Unless it has ended, the job is behind this turn or is this turn.
      if (wait && this.#agent.ledger.jobs?.find(id, 0)?.endedAt === null)
        return Promise.reject(cycleError([target], 'not-handled'));
      return this.#ask(target, id, args, { timeoutMs, verb });
    });
  }

  /** A step for a message with a verb. It has no chain of callers, since it waits for no turn. */
  #ask(target: string, subject: string, values: unknown[], options: ReferenceOptions) {
    const turn = this.#upgradedTurn('jobs');
    const handler = SUBJECT + subject;
    return this.#step(`${CALL_LABEL}${target}.${options.verb}(${subject})`, {
      kind: 'call',
      target,
      handler,
      args: this.#arguments(target, subject, values),
      extras: this.#extras(turn, options),
      timeoutMs: options.timeoutMs,
    });
  }

  #extras(turn: Turn, { idempotencyKey, start, verb }: ReferenceOptions): Extras {
    return {
      ...(verb && { verb }),
      ...(start && { start }),
      ...(idempotencyKey !== undefined && { key: idempotencyKey }),
      ...(turn.span && { trace: turn.span.carrier() }),
    };
  }

  #call(target: string, handler: string, values: unknown[], options: ReferenceOptions): unknown {
    const turn = this.#turn();
    const chain = this.#chain(turn);
    const label = `${CALL_LABEL}${target}.${handler}`;
    // A caller may have stopped waiting, so a longer cycle is checked when the call leaves. But
    // a resumed turn keeps to its record, in which release 1 has no step for such a call.
    if (target === this.name || (chain.includes(target) && turn.steps.departsWith(label))) {
      return Promise.reject(cycleError(chain.slice(chain.indexOf(target)), 'not-handled'));
    }
    return this.#step(label, {
      kind: 'call',
      target,
      handler,
      args: this.#arguments(target, handler, values),
      extras: { ...this.#extras(turn, options), chain },
      timeoutMs: options.timeoutMs,
    });
  }

  // It throws and does not reject, so that a send that nobody awaits still fails its turn.
  #send(
    target: string,
    handler: string,
    values: unknown[],
    options: ReferenceOptions,
  ): Promise<void> {
    const turn = this.#turn();
    const args = this.#arguments(target, handler, values);
    turn.checkOutbox(1);
    const plain = !turn.span && !options.idempotencyKey && !options.start && !options.verb;
    const extras = plain ? null : this.#extras(turn, options);
    const sends = (turn.output(args.length).sends ??= []);
    sends.push([target, [0, turn.now(), SEND, handler, args, extras]]);
    return Promise.resolve();
  }
}
