import { TaskShell } from 'darx';

export class Counter extends TaskShell {
  state = { count: 0 };

  add(amount: number): number {
    return (this.state.count += amount);
  }

  time(): number {
    return this.ctx.now();
  }

  fail(): never {
    throw new RangeError('on purpose');
  }
}
