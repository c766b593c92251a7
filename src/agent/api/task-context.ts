import type { Logger } from 'winston';
import type { CallOptions, Calls, Sends, UntypedTask } from './calls.js';
import type { Begins, Job } from './job.js';
import type { Labels } from './keys.js';
import type { StartOptions } from './start-options.js';
import type { TaskClass, TaskShell } from './task-shell.js';

/** Another agent, as a handler sees it. */
export interface TaskReference<T = UntypedTask> {
  readonly name: string;
  /**
   * Waits for the other agent's reply, which is recorded like an effect's result. A call that
   * would wait for its own caller fails with CALL_CYCLE.
   */
  readonly call: Calls<T>;
  /**
   * Resolves at once. The message leaves when this turn commits, so after the turn's calls, and is
   * delivered once and in order. If the turn throws it never leaves.
   */
  readonly send: Sends<T>;
  /** Begins a job, which stays begun even if this turn then throws. Each use of the job is a step. */
  readonly begin: Begins<T>;
  /** Waiting for the job's result or output does not count toward the handler's timeout. */
  job<Result = unknown>(id: string): Job<Result>;
  /**
   * Resolves at once. The signal leaves as a send does, when the turn or its stage ends. Awaiting a call
   * or a job ends neither, so first await `ctx.sleep(0)` if that needs the signal.
   */
  signal(name: string, value?: unknown): Promise<void>;
  /** `timeoutMs` applies to calls and jobs only. */
  with(options: Omit<CallOptions, 'signal'>): TaskReference<T>;
}

/** What an effect's function is given. */
export interface EffectContext {
  /** The same on every attempt and every leader. Pass it on, so that a repeat does no harm. */
  readonly idempotencyKey: string;
  /** Aborted when the turn ends, times out or is cancelled, or this replicant stops leading. */
  readonly signal: AbortSignal;
  /** As `ctx.emit`. If the effect runs again, all that this run has emitted is retracted first. */
  readonly emit: (value: unknown) => void;
}

export interface EffectOptions {
  /** Further attempts after a throw. The default is 0. */
  retries?: number;
  /** The wait before the first retry, doubled each time up to a minute. The default is 100. */
  backoffMs?: number;
}

/** An agent's services. All but `name`, `key` and `log` throw OUTSIDE_TURN when no turn is running. */
export interface TaskContext {
  readonly name: string;
  /** What follows `Type/` in the name. If the name does not begin so, it is the whole name. */
  readonly key: string;
  /** On whose behalf the running message was sent, if a gateway said. */
  readonly caller: string | undefined;
  /** Quiet while a turn is replayed. */
  readonly log: Logger;
  /**
   * The leader's time, the same on every replicant. Within a turn it moves only when an effect or
   * a call returns.
   */
  now(): number;
  /** A number in [0, 1), the same on every replicant. It is not fit for secrets. */
  random(): number;
  uuid(): string;
  /**
   * What `make` returned for this key, on this replicant. It is made anew after a turn fails and after
   * the state changes elsewhere, so a handler may update it along with the state. It is also made anew if
   * its plain data holds an object that a turn has put in the state, since the state has a copy of that.
   *
   * @example
   * ```ts
   * const index = this.ctx.cache('index', () => buildIndex(this.state.documents));
   * ```
   */
  cache<Value>(key: string, make: () => Value): Value;
  findTask<T = UntypedTask>(name: string): TaskReference<T>;
  /** The keyed agent `Type/key`, which its first message starts. */
  task<T extends TaskShell>(type: TaskClass<T>, key: string): TaskReference<T>;
  task<T = UntypedTask>(type: string, key: string): TaskReference<T>;
  /** Starts an agent unless it already runs. It stays started even if this turn then throws. */
  startTask<T extends TaskShell>(
    type: TaskClass<T>,
    name: string,
    options?: StartOptions,
  ): Promise<TaskReference<T>>;
  startTask<T = UntypedTask>(
    type: string,
    name: string,
    options?: StartOptions,
  ): Promise<TaskReference<T>>;
  /**
   * Does outside work, on the leader only, and records its result or error. After a takeover the
   * handler runs again from its start: finished effects return what was recorded, and one that was
   * in flight runs again under the same key. `work` may not change `state` or use `ctx`.
   * If the handler never awaits the effect, the turn still does, and fails if the effect fails.
   *
   * @example
   * ```ts
   * const receipt = await this.ctx.effect('charge', ({ idempotencyKey, signal }) =>
   *   payments.charge(order, { idempotencyKey, signal }),
   * );
   * ```
   */
  effect<Result>(
    label: string,
    work: (context: EffectContext) => Result | PromiseLike<Result>,
    options?: EffectOptions,
  ): Promise<Result>;
  /**
   * Adds a value to the running job's output, at once and for good. A replay does not add it again,
   * and a message that is no job has no output. Throws LIMIT_EXCEEDED past `outputParts` or `outputBytes`.
   */
  emit(value: unknown): void;
  /**
   * Takes the oldest signal of this name, and waits for one if need be. Rejects with TIMEOUT after
   * `timeoutMs`. Awaiting it ends a stage: what the handler has done so far commits, and stays even if
   * the handler then throws. Other messages wait for the whole turn.
   *
   * @example
   * ```ts
   * const payment = await this.ctx.waitFor<Payment>('paid', { timeoutMs: 86_400_000 });
   * ```
   */
  waitFor<Value = unknown>(name: string, options?: { timeoutMs?: number }): Promise<Value>;
  /** Waits for so long, through takeovers and restarts. It ends a stage, as `waitFor` does. */
  sleep(ms: number): Promise<void>;
  /** Ends the agent when this turn commits, ahead of the messages that wait. `onTerminate` runs. */
  terminate(): void;
  /**
   * Runs a handler once, after `ms`, through takeovers and restarts. Returns the timer's id. The
   * handler may be a method whose name starts with `_`, which nobody else can call. Throws
   * LIMIT_EXCEEDED past the limit `timers` or `timerBytes`.
   */
  after(ms: number, handler: string, ...args: unknown[]): string;
  /** Runs a handler every `ms`. Ticks that were missed fire as one. Returns the timer's id. */
  every(ms: number, handler: string, ...args: unknown[]): string;
  /**
   * Runs a handler at the times of a cron expression, until it is cancelled. Ticks that were missed fire
   * as one, and a tick that throws does not stop the next. Returns the timer's id. Throws
   * INVALID_ARGUMENT for a bad expression or time zone. The zone is an IANA name, and UTC by default.
   *
   * @example
   * ```ts
   * this.ctx.cron({ expression: '0 8 * * 1-5', timeZone: 'Europe/Paris' }, '_report');
   * ```
   */
  cron(
    schedule: string | { expression: string; timeZone?: string },
    handler: string,
    ...args: unknown[]
  ): string;
  /** Returns whether the timer was still to fire. It will not, even if it is already due. */
  cancel(id: string): boolean;
  /** Gives an event to subscribers once this turn commits. Returns its serial, counted from 1. */
  publish(event: unknown): number;
  /**
   * Says how much this agent matters now, from 0 to 1. The adaptive strategy follows it. A keyed
   * agent then moves to a group of its own.
   */
  setCriticality(criticality: number): void;
  /**
   * Replaces all labels, by which `darx.tasks()` finds a keyed agent, when this turn commits.
   * Throws LIMIT_EXCEEDED past 16 labels, and INVALID_ARGUMENT unless each is a short string.
   */
  setLabels(labels: Labels): void;
  /**
   * @internal Until the function that it returns is called, the handler gets no result. So what it
   * does after a timer of a library happens at the same point in every run.
   */
  holdSteps(): () => void;
  /** @internal The error with which a cancel has reached the running handler, if one has. */
  cancellation(): Error | undefined;
}
