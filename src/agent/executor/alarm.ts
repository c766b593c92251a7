import { PUNCTUAL, type Clock, type Timer } from '../../base/clock.js';
import { ClockWatch } from './clock-watch.js';

/** Rings once the wall clock has reached a time, also if it gets there by a step. */
export class Alarm {
  private dueAt: number | null = null;
  private timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ring: () => void,
  ) {}

  /** Replaces the time. Null turns it off. */
  set(dueAt: number | null): void {
    if (dueAt === this.dueAt) return;
    this.dueAt = dueAt;
    this.arm();
  }

  private readonly arm = (): void => {
    const { clock, dueAt } = this;
    this.timer?.cancel();
    if (dueAt === null) return ClockWatch.of(clock).delete(this.arm);
    ClockWatch.of(clock).add(this.arm);
    this.timer = clock.after(
      Math.max(0, dueAt - clock.now()),
      () => {
        if (clock.now() < dueAt) return this.arm();
        this.set(null);
        this.ring();
      },
      PUNCTUAL,
    );
  };
}
