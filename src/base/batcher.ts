import type { Scope } from './scope.js';

/** Runs many callbacks after this tick of the event loop, at the cost of deferring one. */
export class Batcher {
  private due: (() => void)[] = [];

  constructor(private readonly scope: Scope) {}

  soon(callback: () => void): void {
    if (this.due.push(callback) === 1) this.scope.defer(this.run);
  }

  private readonly run = (): void => {
    const { due } = this;
    this.due = [];
    for (const callback of due) if (!this.scope.closed) callback();
  };
}
