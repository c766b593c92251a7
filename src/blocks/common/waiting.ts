import { setMaxListeners } from 'node:events';
import type { Clock, DarxClient, Timer } from '../../api.js';

/** How far a member has followed its agent's events. */
export class Progress {
  private serial = 0;
  private readonly waiting = new Map<number, (() => void)[]>();

  reached(serial: number): Promise<void> {
    if (serial <= this.serial) return Promise.resolve();
    return new Promise((resolve) => {
      const others = this.waiting.get(serial);
      if (others) others.push(resolve);
      else this.waiting.set(serial, [resolve]);
    });
  }

  advance(to: number): void {
    if (to <= this.serial) return;
    const due = to === this.serial + 1 ? [to] : [...this.waiting.keys()].filter((at) => at <= to);
    this.serial = to;
    for (const serial of due) {
      for (const resolve of this.waiting.get(serial) ?? []) resolve();
      this.waiting.delete(serial);
    }
  }

  /** Lets every wait go on: a write that took effect has not failed because its member closed. */
  end(): void {
    this.advance(Infinity);
  }
}

/** Waits for something to become true, and looks again after each `notify`. */
export class Condition {
  private waiting: (() => void)[] = [];

  async until(holds: () => boolean): Promise<void> {
    while (!holds()) await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  notify(): void {
    for (const resolve of this.waiting.splice(0)) resolve();
  }
}

/** `Infinity` sets no timer. */
export function timerFor(clock: Clock, ms: number, callback: () => void): Timer | undefined {
  return ms === Infinity ? undefined : clock.after(ms, callback);
}

/** @returns a function that stops listening */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): () => void {
  if (!signal) return () => {};
  // One signal rightly serves many blocks or waits, which Node would report as a leak.
  setMaxListeners(0, signal);
  signal.addEventListener('abort', callback, { once: true });
  return () => signal.removeEventListener('abort', callback);
}

/** Ends early when the client closes, so that no timer outlives it. */
export function pause(darx: DarxClient, ms: number): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      timer.cancel();
      unlisten();
      resolve();
    };
    const timer = darx.clock.after(ms, finish);
    const unlisten = onAbort(darx.signal, finish);
  });
}
