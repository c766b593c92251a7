import { checkKeys, checkName, checkNumber, invalid } from '../../base/check.js';
import type { TaskShell } from './task-shell.js';

/** An agent whose class is not at hand: any handler, any arguments. */
export type UntypedTask = Record<string, (...args: unknown[]) => unknown>;

/** The names of the methods of `T` that can be called from outside. */
export type HandlerName<T> = keyof {
  [
    K in keyof T as K extends keyof TaskShell | `_${string}` | 'then' | number | symbol
      ? never
      : T[K] extends (...args: never[]) => unknown
        ? K
        : never
  ]: true;
} &
  keyof T;

/** The handlers of `T`, each resolving with its reply. */
export type Calls<T> = {
  readonly [K in HandlerName<T>]: T[K] extends (...args: infer Args) => infer Reply
    ? (...args: Args) => Promise<Awaited<Reply>>
    : never;
};

/** The handlers of `T`, each resolving once the message is safe. */
export type Sends<T> = {
  readonly [K in HandlerName<T>]: T[K] extends (...args: infer Args) => unknown
    ? (...args: Args) => Promise<void>
    : never;
};

/** Options for the messages of one `with(…)`. */
export interface CallOptions {
  /** After this long without an answer the message fails with TIMEOUT. It may still be handled. */
  timeoutMs?: number;
  /**
   * A later message with the same key, from any sender, gets the first one's reply and does not
   * run. With another handler or other arguments it fails with IDEMPOTENCY_CONFLICT. A key is kept for
   * at least ten minutes. If a busy agent has dropped the reply, a call fails with ALREADY_HANDLED.
   */
  idempotencyKey?: string;
  /** Ends the wait with ABORTED. The message may still be handled. */
  signal?: AbortSignal;
}

/** @internal */
export function checkCallOptions(options: CallOptions, known: (keyof CallOptions)[]): CallOptions {
  const { timeoutMs, idempotencyKey, signal } = checkKeys('Call options', options, known);
  if (timeoutMs !== undefined) checkNumber('timeoutMs', timeoutMs, 0);
  if (idempotencyKey !== undefined) checkName('idempotencyKey', idempotencyKey);
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw invalid('signal', 'an AbortSignal', signal);
  }
  return options;
}

/** @internal */
export { handlerProxy } from './handler-proxy.js';
