/** The deadline and the signal of one operation that is not a message, over all of its requests. */
import type { CallOptions } from '../agent/api/calls.js';
import { onAbort } from '../base/abort.js';
import type { Timer } from '../base/clock.js';
import { DarxError } from '../base/errors.js';
import type { Persistence, Router } from './router.js';

/**
 * The options of a `RemoteTask`. `start` is set for one from `task`, which starts its agent if need be.
 * Handlers see `caller` as `ctx.caller`.
 */
export type TaskOptions = CallOptions & { start?: boolean | undefined; caller?: string };

export interface Operation extends Persistence {
  wanted(): boolean;
  waitsFor(reason: string): void;
  /** Starts the default deadline anew, so that it never ends a transfer that goes on. */
  progress(): void;
}

/**
 * Rejects with TIMEOUT or ABORTED without waiting for `work`, which should stop once it is not
 * wanted. As for a message, `timeoutMs` replaces both `callTimeoutMs` and `unavailableMs`.
 */
export function perform<T>(
  router: Router,
  what: string,
  { timeoutMs, signal, start }: TaskOptions,
  work: (operation: Operation) => Promise<T>,
  defaultMs = router.env.limits.callTimeoutMs,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const ms = timeoutMs ?? defaultMs;
    let reason = 'No server has answered yet.';
    let timer: Timer | undefined;
    let ended = false;
    const end = (): void => {
      ended = true;
      timer?.cancel();
      unlisten?.();
    };
    const fail = (error: unknown): void => {
      end();
      reject(error);
    };
    const abort = (): void =>
      fail(new DarxError('ABORTED', `${what} was aborted.`, { cause: signal!.reason }));
    const arm = (): void => {
      timer?.cancel();
      if (ended || ms === Infinity) return;
      timer = router.scope.after(ms, () =>
        fail(new DarxError('TIMEOUT', `${what} did not end in ${Math.round(ms)} ms. ${reason}`)),
      );
    };
    const unlisten = signal && onAbort(signal, abort);
    if (signal?.aborted) return abort();
    arm();
    work({
      patienceMs: timeoutMs === undefined ? router.env.limits.unavailableMs : Infinity,
      start,
      wanted: () => !ended,
      waitsFor: (text) => (reason = text),
      progress: () => timeoutMs === undefined && arm(),
    }).then((result) => {
      end();
      resolve(result);
    }, fail);
  });
}
