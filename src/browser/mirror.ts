import type { CallOptions } from '../agent/api/calls.js';
import { DarxError } from '../base/errors.js';
import type { MirrorOptions } from '../client/mirror.js';
import { fromTaggedJson } from '../mapping/tagged-json.js';
import { within } from './deadline.js';
import type { EventStream, Watch } from './event-stream.js';
import type { Link } from './link.js';
import { applyPatch, digestOf, type Patch } from './patch.js';
import type { Target } from './protocol.js';
import { listenerError, report } from './subscription.js';

/**
 * A live copy of what the gateway's `view` shows of an agent's committed state. Its methods need no `this`.
 *
 * @example
 * ```ts
 * const { lines } = useSyncExternalStore(mirror.subscribe, mirror.getSnapshot);
 * ```
 */
export interface Mirror<State> {
  /** Frozen. A change makes a new value, which shares the unchanged parts with the old. */
  readonly state: State;
  /** Gives `state`. */
  readonly getSnapshot: () => State;
  /** Calls the listener after each change, until the returned function is called. */
  readonly subscribe: (listener: () => void) => () => void;
  /** Resolves once the copy has all that was committed before this call. */
  sync(): Promise<void>;
  /** The state stays readable, and no longer changes. */
  close(): void;
}

interface Waiter {
  resolve(): void;
  reject(error: unknown): void;
  /** Whether a request has left since it began to wait. The first frame of one is up to date. */
  asked?: boolean;
}

/** @internal */
export async function openMirror<State>(
  link: Link,
  stream: EventStream,
  target: Target,
  { onChange, onError }: MirrorOptions,
  limits: CallOptions,
): Promise<Mirror<State>> {
  const listeners = new Set<() => void>();
  const waiters = new Set<Waiter>();
  let state: unknown;
  let life: string | undefined;
  let begun = false;
  let ended: unknown;

  const rejectAll = (error: unknown) => waiters.forEach((waiter) => waiter.reject(error));
  const end = (error: unknown) => {
    stream.delete(watch);
    rejectAll((ended ??= error));
  };
  const watch: Watch = {
    item() {
      for (const waiter of waiters) waiter.asked = true;
      return { ...target, action: 'mirror', has: begun ? digestOf(state) : undefined, life };
    },
    take(frame) {
      const { patch } = frame;
      life ??= frame.life;
      if (patch) state = applyPatch(state, fromTaggedJson(patch, 'a change') as Patch);
      for (const waiter of waiters) if (waiter.asked) waiter.resolve();
      try {
        if (patch && begun) for (const listener of [onChange, ...listeners]) listener?.();
      } catch (cause) {
        watch.fail(listenerError(target.name, cause));
      }
      begun = true;
    },
    fail(error) {
      end(error);
      if (begun) report(error, onError);
    },
    unavailable: rejectAll,
  };
  const sync = async (): Promise<void> => {
    if (ended) throw ended;
    const waiter = {} as Waiter;
    const wait = () =>
      new Promise<void>((resolve, reject) => {
        waiters.add(Object.assign(waiter, { resolve, reject }));
        stream.add(watch);
      });
    await within(link, `A mirror of "${target.name}"`, limits, wait).finally(() =>
      waiters.delete(waiter),
    );
  };
  const close = () => end(new DarxError('CLOSED', `The mirror of "${target.name}" is closed.`));

  await sync().catch((error: unknown) => {
    close();
    throw error;
  });
  return {
    get state() {
      return state as State;
    },
    getSnapshot: () => state as State,
    subscribe(listener) {
      const own = () => listener();
      listeners.add(own);
      return () => void listeners.delete(own);
    },
    sync,
    close,
  };
}
