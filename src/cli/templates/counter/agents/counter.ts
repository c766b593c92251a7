import { TaskShell } from 'darx';

export class Counter extends TaskShell {
  // All that is replicated. Change it as you would any object.
  state = { count: 0 };

  // Each method is a message that the agent handles, one at a time.
  add(amount: number): number {
    return (this.state.count += amount);
  }

  get(): number {
    return this.state.count;
  }
}
