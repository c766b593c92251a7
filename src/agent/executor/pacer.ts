import type { Clock } from '../../base/clock.js';

const SLICE_MS = 25;

/** Keeps many short turns from blocking the event loop together, which would look like a failure. */
export class Pacer {
  private spentMs = 0;

  constructor(private readonly clock: Clock) {}

  /** If so, further turns wait for the event loop's next tick. */
  get exhausted(): boolean {
    return this.spentMs > SLICE_MS;
  }

  spend(ms: number): void {
    if (this.spentMs === 0 && ms > 0) this.clock.defer(() => (this.spentMs = 0));
    this.spentMs += ms;
  }
}
