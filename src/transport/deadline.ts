/** Each second, the remembered lateness loses this share. */
const DECAY_PER_SECOND = 0.05;
const MARGIN = 3;

/**
 * How much silence makes the other end a suspect: the expected gap between heartbeats, plus a
 * margin that follows the worst lateness seen of late.
 */
export class AdaptiveDeadline {
  private latenessMs = 0;

  constructor(
    private expectedMs: number,
    private leastMs: number,
    private readonly mostMs: number,
  ) {}

  /** Keeps what it has learnt of lateness. */
  expect(expectedMs: number, leastMs: number): void {
    this.expectedMs = expectedMs;
    this.leastMs = leastMs;
  }

  /** Notes the time between two arrivals. */
  observe(gapMs: number): void {
    const kept = Math.max(0, 1 - (DECAY_PER_SECOND * gapMs) / 1000);
    this.latenessMs = Math.max(this.latenessMs * kept, gapMs - this.expectedMs);
  }

  get ms(): number {
    return Math.min(
      this.mostMs,
      Math.max(this.leastMs, this.expectedMs + MARGIN * this.latenessMs),
    );
  }
}
