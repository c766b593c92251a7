import { TaskShell } from 'darx';

/** The smallest useful agent: `state` is replicated, and each method is a message it handles. */
export class Counter extends TaskShell {
  state = { count: 0 };

  add(amount: number): number {
    return (this.state.count += amount);
  }

  get(): number {
    return this.state.count;
  }
}
