/** Lets a number of holders through at a time, and tells the others in order when to ask again. */
export class Semaphore {
  private readonly holders = new Set<() => void>();
  private readonly waiting = new Set<() => void>();

  constructor(private readonly size: number) {}

  /** Returns whether the caller holds a place. If not, `wake` is called once it does. `wake` is its identity. */
  enter(wake: () => void): boolean {
    if (this.holders.size < this.size) this.holders.add(wake);
    if (this.holders.has(wake)) return true;
    this.waiting.add(wake);
    return false;
  }

  leave(wake: () => void): void {
    this.waiting.delete(wake);
    if (!this.holders.delete(wake)) return;
    for (const next of this.waiting) {
      this.waiting.delete(next);
      this.holders.add(next);
      return next();
    }
  }
}
