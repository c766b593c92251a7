import type { Clock } from '../../base/clock.js';

/** This many changes within this time count as churn, which is taken to last as long again. */
const CHANGES = 100;
const WITHIN_MS = 1000;

/** Tells whether views are changing by the hundred. */
export class ChurnDetector {
  private changes = 0;
  private countedAt = 0;
  private until = 0;

  constructor(private readonly clock: Clock) {}

  get on(): boolean {
    return this.clock.monotonic() < this.until;
  }

  count(): void {
    if (++this.changes < CHANGES) return;
    const now = this.clock.monotonic();
    if (now - this.countedAt < WITHIN_MS) this.until = now + WITHIN_MS;
    this.countedAt = now;
    this.changes = 0;
  }
}
