import type { Clock, Timer } from '../base/clock.js';
import type { Ledger } from './ledger.js';

/** Rings for the ledger's timers, on the leader. */
export class Alarms {
  private readonly set = new Map<number, Timer>();
  private lastSeen: number;

  constructor(
    private readonly clock: Clock,
    private readonly ledger: Ledger,
    /** `inherited` says that this tick was already set under an earlier leader. */
    private readonly ring: (id: number, inherited: boolean) => void,
  ) {
    this.lastSeen = ledger.lastTimer;
    const rung = new Set(ledger.mailbox.all().map((mail) => mail.timer));
    const byDueTime = [...ledger.timers].sort(([, a], [, b]) => a[2] - b[2]);
    for (const [id] of byDueTime) if (!rung.has(id)) this.arm(id, true);
  }

  /** Follows a turn that was begun by the timer `fired`, or by none if that is 0. */
  update(fired: number, cancels: number[] = []): void {
    for (const id of cancels) {
      this.set.get(id)?.cancel();
      this.set.delete(id);
    }
    if (fired) this.arm(fired);
    while (this.lastSeen < this.ledger.lastTimer) this.arm(++this.lastSeen);
  }

  private arm(id: number, inherited = false): void {
    const dueAt = this.ledger.timers.get(id)?.[2];
    if (dueAt === undefined) return;
    const alarm = this.clock.after(Math.max(0, dueAt - this.clock.now()), () => {
      this.set.delete(id);
      if (this.clock.now() < dueAt) this.arm(id, inherited);
      else this.ring(id, inherited);
    });
    this.set.set(id, alarm);
  }
}

/** Keeps to the beat if the tick was less than a period late, and else starts a new one. */
export function nextDue(dueAt: number, everyMs: number, now: number): number {
  return dueAt + everyMs > now ? dueAt + everyMs : now + everyMs;
}
