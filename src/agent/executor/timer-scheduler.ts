/**
 * Rings for the ledger's timers, on the leader. A timer is due when the wall clock reaches its time,
 * or when its whole delay has passed on the monotonic clock: a wall clock that has stepped back, or
 * that lags the last leader's, would hold it up for as long.
 */
import type { Clock, Timer } from '../../base/clock.js';
import { ClockWatch } from './clock-watch.js';
import type { Ledger } from '../ledger/ledger.js';

/**
 * A wall clock that lags by no more than a second, or a thousandth of the delay, is waited for. So
 * drift and small corrections never make a timer early by `ctx.now()`.
 */
const toleranceMs = (delayMs: number): number => Math.max(1000, delayMs / 1000);

interface Alarm {
  readonly id: number;
  readonly inherited: boolean;
  readonly dueAt: number;
  readonly delayMs: number;
  /** On the monotonic clock. */
  readonly deadline: number;
  timeout?: Timer;
}

export class TimerScheduler {
  private readonly set = new Map<number, Alarm>();
  private readonly watch: ClockWatch;
  private lastSeen: number;
  private closed = false;

  constructor(
    private readonly clock: Clock,
    private readonly ledger: Ledger,
    /** `inherited` says that this tick was already set under an earlier leader. */
    private readonly ring: (id: number, inherited: boolean) => void,
  ) {
    this.watch = ClockWatch.of(clock);
    this.lastSeen = ledger.lastTimer;
    const rung = new Set(ledger.mailbox.all().map((mail) => mail.timer));
    const byDueTime = [...ledger.timers].sort(([, a], [, b]) => a[2] - b[2]);
    for (const [id] of byDueTime) if (!rung.has(id)) this.arm(id, true);
  }

  /** Follows a turn that was begun by the timer `fired`, or by none if that is 0. */
  update(fired: number, cancels: number[] = []): void {
    for (const id of cancels) this.disarm(id);
    if (fired) this.arm(fired);
    while (this.lastSeen < this.ledger.lastTimer) this.arm(++this.lastSeen);
  }

  close(): void {
    this.closed = true;
    for (const id of this.set.keys()) this.disarm(id);
  }

  private arm(id: number, inherited = false): void {
    const timer = this.ledger.timers.get(id);
    if (!timer || this.closed) return;
    const [, , dueAt, everyMs, , delayMs = everyMs || Infinity] = timer;
    const deadline = this.clock.monotonic() + Math.min(delayMs, dueAt - this.clock.now());
    const alarm = { id, inherited, dueAt, delayMs, deadline };
    this.set.set(id, alarm);
    this.wait(alarm);
  }

  private disarm(id: number): void {
    this.set.get(id)?.timeout?.cancel();
    this.set.delete(id);
    if (this.set.size === 0) this.watch.delete(this.stepped);
  }

  private wait(alarm: Alarm): void {
    alarm.timeout?.cancel();
    this.watch.add(this.stepped);
    alarm.timeout = this.clock.after(Math.max(0, this.leftMs(alarm)), () => {
      if (this.leftMs(alarm) > 0) return this.wait(alarm);
      this.disarm(alarm.id);
      this.ring(alarm.id, alarm.inherited);
    });
  }

  private leftMs({ dueAt, delayMs, deadline }: Alarm): number {
    const byWallClock = dueAt - this.clock.now();
    const byDelay = deadline - this.clock.monotonic();
    const tolerance = toleranceMs(Number.isFinite(delayMs) ? delayMs : 0);
    return byWallClock - byDelay <= tolerance ? byWallClock : byDelay;
  }

  private readonly stepped = (): void => {
    for (const alarm of [...this.set.values()].sort((a, b) => a.dueAt - b.dueAt)) this.wait(alarm);
  };
}

/** Keeps to the beat if the tick was less than a period late, and not early. Else starts a new one. */
export function nextDue(dueAt: number, everyMs: number, now: number): number {
  return dueAt <= now && dueAt + everyMs > now ? dueAt + everyMs : now + everyMs;
}
