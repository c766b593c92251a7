/** A port, a subscriber or a mirror. */
export interface Dependant {
  /** The tail should keep what follows this entry. It counts only beside `committed`. */
  readonly cursor?: number;
  committed?(): void;
  /** The group cannot commit for now. */
  blocked?(reason: string): void;
  stopped(): void;
}

/** Those who need to hear what becomes of a leader. A commit costs nothing for the many ports. */
export class Dependants {
  private readonly all = new Set<Dependant>();
  private observers: Set<Dependant> | undefined;

  /** The tail should keep what follows this entry. */
  get cursor(): number {
    let least = Infinity;
    if (!this.observers) return least;
    for (const { cursor = Infinity } of this.observers) least = Math.min(least, cursor);
    return least;
  }

  add(dependant: Dependant): void {
    this.all.add(dependant);
    if (dependant.committed) (this.observers ??= new Set()).add(dependant);
  }

  delete(dependant: Dependant): void {
    this.all.delete(dependant);
    if (this.observers?.delete(dependant) && this.observers.size === 0) this.observers = undefined;
  }

  committed(): void {
    if (this.observers) for (const dependant of this.observers) dependant.committed!();
  }

  blocked(reason: string): void {
    for (const dependant of [...this.all]) dependant.blocked?.(reason);
  }

  stopped(): void {
    for (const dependant of [...this.all]) dependant.stopped();
  }
}
