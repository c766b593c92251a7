/** Fires the ledger's timers, on the leader. deadline.ts says when one is due. */
import { PUNCTUAL, type Clock, type Timer } from '../../base/clock.js';
import { ClockWatch } from './clock-watch.js';
import { timeLeft, toleranceMs, type Deadline } from './deadline.js';
import { TimerField } from '../ledger/entry.js';
import type { Ledger } from '../ledger/ledger.js';

interface ArmedTimer extends Deadline {
  readonly id: number;
  readonly inherited: boolean;
  timeout?: Timer;
}

export class TimerScheduler {
  private readonly armed = new Map<number, ArmedTimer>();
  private readonly watch: ClockWatch;
  private lastSeen: number;
  private closed = false;

  constructor(
    private readonly clock: Clock,
    private readonly ledger: Ledger,
    /** `inherited` says that this tick was already set under an earlier leader. */
    private readonly fire: (id: number, inherited: boolean) => void,
  ) {
    this.watch = ClockWatch.of(clock);
    this.lastSeen = ledger.lastTimer;
    const fired = new Set(ledger.mailbox.all().map((item) => item.timer));
    const byDueTime = [...ledger.timers].sort(
      ([, a], [, b]) => a[TimerField.dueAt] - b[TimerField.dueAt],
    );
    for (const [id] of byDueTime) if (!fired.has(id)) this.arm(id, true);
  }

  /** Follows a turn that was begun by the timer `fired`, or by none if that is 0. */
  update(fired: number, cancels: number[] = []): void {
    for (const id of cancels) this.disarm(id);
    if (fired) this.arm(fired);
    while (this.lastSeen < this.ledger.lastTimer) this.arm(++this.lastSeen);
  }

  /** Fires the timers that a clock ahead of this one has set, if they are due by that clock's time. */
  fireDueBy(time: number): void {
    for (const armed of [...this.armed.values()].sort((a, b) => a.dueAt - b.dueAt)) {
      if (armed.dueAt > time || !this.isFromAhead(armed) || !this.armed.has(armed.id)) continue;
      this.disarm(armed.id);
      this.fire(armed.id, armed.inherited);
    }
  }

  /** Whether a clock ahead of this one has set a timer for this time. */
  hasOneFromAhead(dueAt: number): boolean {
    for (const armed of this.armed.values())
      if (Math.ceil(armed.dueAt) === dueAt && this.isFromAhead(armed)) return true;
    return false;
  }

  close(): void {
    this.closed = true;
    for (const id of this.armed.keys()) this.disarm(id);
  }

  private arm(id: number, inherited = false): void {
    const timer = this.ledger.timers.get(id);
    if (!timer || this.closed) return;
    const [, , dueAt, everyMs, , delayMs = everyMs || Infinity] = timer;
    const deadline = this.clock.monotonic() + Math.min(delayMs, dueAt - this.clock.now());
    const armed = { id, inherited, dueAt, delayMs, deadline };
    this.armed.set(id, armed);
    this.wait(armed);
  }

  private isFromAhead({ dueAt, delayMs }: ArmedTimer): boolean {
    return dueAt - this.clock.now() > delayMs + toleranceMs(delayMs);
  }

  private disarm(id: number): void {
    this.armed.get(id)?.timeout?.cancel();
    this.armed.delete(id);
    if (this.armed.size === 0) this.watch.delete(this.stepped);
  }

  private wait(armed: ArmedTimer): void {
    armed.timeout?.cancel();
    this.watch.add(this.stepped);
    armed.timeout = this.clock.after(
      Math.max(0, timeLeft(this.clock, armed)),
      () => {
        if (timeLeft(this.clock, armed) > 0) return this.wait(armed);
        this.disarm(armed.id);
        this.fire(armed.id, armed.inherited);
      },
      PUNCTUAL,
    );
  }

  private readonly stepped = (): void => {
    for (const armed of [...this.armed.values()].sort((a, b) => a.dueAt - b.dueAt))
      this.wait(armed);
  };
}

/** Keeps to the beat if the tick was less than a period late, and not early. Else starts a new one. */
export function nextDue(dueAt: number, everyMs: number, now: number): number {
  return dueAt <= now && dueAt + everyMs > now ? dueAt + everyMs : now + everyMs;
}
