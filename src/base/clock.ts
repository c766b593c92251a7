import { performance } from 'node:perf_hooks';

/** A scheduled callback. */
export interface Timer {
  cancel(): void;
}

/**
 * @internal Marks a timeout whose time an agent has asked for. A simulation that skips idle time stops
 * for these, and lets the others, such as heartbeats, run late.
 */
export const PUNCTUAL = true;

/** Time, real or simulated. */
export interface Clock {
  /** Milliseconds since 1970. It may jump, and differ between machines. */
  now(): number;
  /** Milliseconds since an arbitrary moment. It never goes back. */
  monotonic(): number;
  /** Calls back once, after `ms`. */
  after(ms: number, callback: () => void): Timer;
  /** @internal */
  after(ms: number, callback: () => void, punctual: boolean | undefined): Timer;
  /** Calls back after this tick of the event loop, once its promises have settled. */
  defer(callback: () => void): void;
}

/** Node fires a longer timeout at once. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** @internal */
export const systemClock: Clock = {
  now: Date.now,
  monotonic: () => performance.now(),
  after(ms, callback) {
    let handle: NodeJS.Timeout;
    const wait = (left: number): void => {
      handle =
        left > LONGEST_TIMEOUT_MS
          ? setTimeout(wait, LONGEST_TIMEOUT_MS, left - LONGEST_TIMEOUT_MS)
          : setTimeout(callback, Math.max(0, left));
    };
    wait(ms);
    return { cancel: () => clearTimeout(handle) };
  },
  defer: (callback) => void setImmediate(callback),
};
