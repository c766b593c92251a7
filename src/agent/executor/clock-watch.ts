import type { Clock, Timer } from '../../base/clock.js';

const LOOK_EVERY_MS = 1000;
const LEAST_STEP_MS = 500;

const watches = new WeakMap<Clock, ClockWatch>();

/**
 * Notices when the wall clock steps forward, which no timeout does. All agents on one clock share
 * one watch, and it runs only while some agent listens.
 */
export class ClockWatch {
  private readonly listeners = new Set<() => void>();
  private timer: Timer | undefined;
  /** The least lead of the wall clock over the monotonic one that a listener may have relied on. */
  private leadMs = Infinity;

  private constructor(private readonly clock: Clock) {}

  static of(clock: Clock): ClockWatch {
    let watch = watches.get(clock);
    if (!watch) watches.set(clock, (watch = new ClockWatch(clock)));
    return watch;
  }

  /** To be called whenever the listener turns a time of day into a timeout. */
  add(listener: () => void): void {
    this.listeners.add(listener);
    this.leadMs = Math.min(this.leadMs, this.clock.now() - this.clock.monotonic());
    this.timer ??= this.clock.after(LOOK_EVERY_MS, this.look);
  }

  delete(listener: () => void): void {
    this.listeners.delete(listener);
    if (this.listeners.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
    this.leadMs = Infinity;
  }

  private readonly look = (): void => {
    this.timer = this.clock.after(LOOK_EVERY_MS, this.look);
    const leadMs = this.clock.now() - this.clock.monotonic();
    if (leadMs - this.leadMs < LEAST_STEP_MS) return;
    this.leadMs = leadMs;
    // A copy, since one that leaves and comes back would be met again without end.
    for (const listener of [...this.listeners]) if (this.listeners.has(listener)) listener();
  };
}
