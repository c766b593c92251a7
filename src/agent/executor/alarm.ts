import { PUNCTUAL, type Clock, type Timer } from '../../base/clock.js';
import { ClockWatch } from './clock-watch.js';
import { timeLeft, type Deadline } from './deadline.js';

/** Rings when a wait's time has come, by the same rule as a timer fires. */
export class Alarm {
  private due: Deadline | undefined;
  private timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ring: (dueAt: number) => void,
  ) {}

  /** Replaces the time. Null turns it off. `setAt` is by the clock that gave `dueAt`. */
  set(dueAt: number | null, setAt = 0): void {
    if (dueAt === (this.due?.dueAt ?? null)) return;
    const { clock } = this;
    const delayMs = Math.max(0, (dueAt ?? 0) - Math.max(setAt, clock.now()));
    this.due =
      dueAt === null ? undefined : { dueAt, delayMs, deadline: clock.monotonic() + delayMs };
    this.arm();
  }

  private readonly arm = (): void => {
    const { clock, due } = this;
    this.timer?.cancel();
    if (!due) return ClockWatch.of(clock).delete(this.arm);
    ClockWatch.of(clock).add(this.arm);
    this.timer = clock.after(
      Math.max(0, timeLeft(clock, due)),
      () => {
        if (timeLeft(clock, due) > 0) return this.arm();
        this.set(null);
        this.ring(due.dueAt);
      },
      PUNCTUAL,
    );
  };
}
