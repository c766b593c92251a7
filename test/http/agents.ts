import { TaskShell } from 'darx';

export class Box extends TaskShell {
  state = { count: 0, kept: undefined as unknown, open: false };

  add(amount: number): number {
    return (this.state.count += amount);
  }

  keep(value: unknown): void {
    this.state.kept = value;
  }

  read(): unknown {
    return this.state.kept;
  }

  unlock(): void {
    this.state.open = true;
  }

  take(amount: number): number {
    if (!this.state.open) throw Object.assign(new RangeError('The box is locked.'), { tries: 3n });
    return (this.state.count -= amount);
  }

  addTomorrow(amount: number): void {
    this.ctx.after(86_400_000, 'add', amount);
  }
}
