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

export class Order extends TaskShell {
  static replication = { shards: 2 };
  static sleepAfterMs = Infinity;
  state = { notes: [] as unknown[] };

  note(value: unknown): number {
    this.ctx.publish(value);
    return this.state.notes.push(value);
  }

  label(labels: Record<string, string>): void {
    this.ctx.setLabels(labels);
  }

  async place(): Promise<unknown> {
    await this.ctx.effect('reserve', ({ emit }) => emit(new Set(['reserved'])));
    const amount = await this.ctx.waitFor('paid', { timeoutMs: 3_600_000 });
    if (amount === 0) throw new RangeError('That is too little.');
    this.ctx.emit('paid');
    return amount;
  }
}
