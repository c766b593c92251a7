import { DarxError } from '../../base/errors.js';
import type { ReplicationOptions } from './keyed-options.js';
import type { TaskContext } from './task-context.js';

/** @internal Registered symbols, so that a class from another copy of darx works too. */
export const BRAND = Symbol.for('darx.TaskShell');
/** @internal */
export const CONTEXT = Symbol.for('darx.context');

/** What a replicant is to its group. */
export type ReplicantRole = 'leader' | 'backup';

/** A validator that follows Standard Schema, as those of zod and valibot do. */
export interface StandardSchema {
  readonly '~standard': { readonly validate: (value: unknown) => unknown };
}

/**
 * The base of every agent. Declare `state`, which is all that is replicated, and write handlers as
 * methods. They run one at a time. One that throws changes nothing, and its caller gets the error.
 *
 * Handlers that are listed as in `static readers = ['status']` answer calls beside a running turn, from
 * what is committed. They cannot change the state, nor use more of `ctx` than `name`, `key`, `caller`,
 * `log` and `now`.
 *
 * Errors of the classes that are listed as in `static errors = [CardDeclined]` keep their class through
 * effects, calls and replays.
 *
 * @example
 * ```ts
 * export class Counter extends TaskShell {
 *   state = { count: 0 };
 *
 *   add(amount: number): number {
 *     return (this.state.count += amount);
 *   }
 * }
 * ```
 */
export abstract class TaskShell {
  /** The type's name, if not the class's. Stored agents find their code by it. */
  declare static type?: string;
  /** Raise it when `state` changes by more than a new field, and write `migrate`. The default is 1. */
  declare static version?: number;
  /** How long an async handler may take before it fails with HANDLER_TIMEOUT. */
  declare static timeoutMs?: number;
  /**
   * By handler: one schema for the array of arguments, or an array with a schema for each. Bad
   * arguments are refused with INVALID_ARGUMENT before the turn. Schemas must be synchronous.
   */
  declare static schemas?: Record<string, StandardSchema | readonly StandardSchema[]>;

  /** How the keyed agents of this type are replicated. `startTask` has its own options. */
  declare static replication?: ReplicationOptions;
  /** How long a keyed agent stays in memory once it is idle. The default is 30 seconds. */
  declare static sleepAfterMs?: number;
  /** A keyed agent that gets no message for so long is terminated. The default is never. */
  declare static expireAfterMs?: number;

  /** @internal */
  static readonly [BRAND] = true;

  /** Time, randomness, other agents, effects, timers and events. */
  protected get ctx(): TaskContext {
    const context = (this as { [CONTEXT]?: TaskContext })[CONTEXT];
    if (context) return context;
    throw new DarxError(
      'OUTSIDE_TURN',
      `this.ctx exists only once darx runs ${this.constructor.name}, not while it is constructed. Use onStart.`,
    );
  }

  /** The first turn of the group's life. If it throws, `startTask` fails and no agent remains. */
  onStart(_input: unknown): void | Promise<void> {}

  /** A turn before the agent holds its messages. If it throws, the agent is not suspended. */
  onSuspend(): void | Promise<void> {}

  /** A turn before the held messages run. If it throws, the agent stays suspended. */
  onResume(): void | Promise<void> {}

  /** The last turn. Its sends are delivered. If it throws, the agent ends all the same. */
  onTerminate(): void | Promise<void> {}

  /** A notice to this replicant alone. It is no turn, so it may not change `state`. */
  onRoleChange(_role: ReplicantRole): void {}

  /**
   * Returns the state for this `version`, given that of an older one. It runs once, when newer
   * code first leads, and must be synchronous. If it throws, the state stays as it was and this
   * code does not lead.
   */
  migrate(state: unknown, _fromVersion: number): unknown {
    return state;
  }
}

/** A subclass of {@link TaskShell}. */
export type TaskClass<T extends TaskShell = TaskShell> = (new () => T) &
  Pick<
    typeof TaskShell,
    'type' | 'version' | 'timeoutMs' | 'schemas' | 'replication' | 'sleepAfterMs' | 'expireAfterMs'
  >;

/** The type of an agent's `state`. */
export type StateOf<T> = T extends { state: infer State } ? State : unknown;
