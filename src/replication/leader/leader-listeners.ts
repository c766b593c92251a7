/** A sender channel, a subscriber or a mirror. */
export interface LeaderListener {
  /** The tail should keep what follows this entry. Ignored unless it also defines `committed()`. */
  readonly cursor?: number;
  /** The agent in a shard that it is for. */
  readonly key?: string | undefined;
  committed?(): void;
  /** The group cannot commit for now. */
  blocked?(reason: string): void;
  stopped(): void;
}

/** Those who need to hear what becomes of a leader. Only those that ask hear of each commit. */
export class LeaderListeners {
  private readonly all = new Set<LeaderListener>();
  private observers: Set<LeaderListener> | undefined;

  /** The tail should keep what follows this entry. */
  get cursor(): number {
    let least = Infinity;
    if (!this.observers) return least;
    for (const { cursor = Infinity } of this.observers) least = Math.min(least, cursor);
    return least;
  }

  get empty(): boolean {
    return this.all.size === 0;
  }

  add(listener: LeaderListener): void {
    this.all.add(listener);
    if (listener.committed) (this.observers ??= new Set()).add(listener);
  }

  delete(listener: LeaderListener): void {
    this.all.delete(listener);
    if (this.observers?.delete(listener) && this.observers.size === 0) this.observers = undefined;
  }

  committed(): void {
    if (this.observers) for (const listener of this.observers) listener.committed?.();
  }

  blocked(reason: string): void {
    for (const listener of [...this.all]) listener.blocked?.(reason);
  }

  /** The shard's agent under this key has left for a group of its own. */
  left(key: string): void {
    for (const listener of [...this.all]) if (listener.key === key) listener.stopped();
  }

  stopped(): void {
    for (const listener of [...this.all]) listener.stopped();
  }
}
