import type { Logger } from 'winston';
import type { CallOptions, Calls, Sends, UntypedTask } from './calls.js';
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
  /** `timeoutMs` applies to calls only. */
  with(options: Omit<CallOptions, 'signal'>): TaskReference<T>;
}

/** What an effect's function is given. */
export interface EffectContext {
  /** The same on every attempt and every leader. Pass it on, so that a repeat does no harm. */
  readonly idempotencyKey: string;
  /** Aborted when the turn ends or times out, or this replicant stops leading. */
  readonly signal: AbortSignal;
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
   * Runs a handler once, after `ms`, through takeovers and restarts. Returns the timer's id. The
   * handler may be a method whose name starts with `_`, which nobody else can call. Throws
   * LIMIT_EXCEEDED past the limit `timers` or `timerBytes`.
   */
  after(ms: number, handler: string, ...args: unknown[]): string;
  /** Runs a handler every `ms`. Ticks that were missed fire as one. Returns the timer's id. */
  every(ms: number, handler: string, ...args: unknown[]): string;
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
}
