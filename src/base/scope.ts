import type { Clock, Timer } from './clock.js';

/** A clock whose timers all end together, so that a stopped part leaves none behind. */
export class Scope implements Clock {
  closed = false;
  private timers: Set<Timer> | undefined;

  constructor(private readonly clock: Clock) {}

  now(): number {
    return this.clock.now();
  }

  monotonic(): number {
    return this.clock.monotonic();
  }

  after(ms: number, callback: () => void, punctual?: boolean): Timer {
    if (this.closed) return { cancel() {} };
    const timers = (this.timers ??= new Set());
    const timer = this.clock.after(
      ms,
      () => {
        timers.delete(timer);
        callback();
      },
      punctual,
    );
    timers.add(timer);
    return {
      cancel() {
        timers.delete(timer);
        timer.cancel();
      },
    };
  }

  defer(callback: () => void): void {
    this.clock.defer(() => {
      if (!this.closed) callback();
    });
  }

  close(): void {
    this.closed = true;
    for (const timer of this.timers ?? []) timer.cancel();
    this.timers = undefined;
  }
}

/** Never resolves if the clock is a scope that closes first. */
export function sleep(clock: Clock, ms: number): Promise<void> {
  return new Promise((resolve) => clock.after(ms, resolve));
}

/** Resolves with `undefined` if the promise has not settled after `ms`. */
export function within<T>(clock: Clock, ms: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(ms, () => resolve(undefined));
    promise.then(resolve, reject).finally(() => timer.cancel());
  });
}

/** The wait before retry number `attempt`, counted from 0. */
export function backoffMs(attempt: number, firstMs: number, longestMs: number): number {
  return Math.min(longestMs, firstMs * 2 ** attempt);
}
