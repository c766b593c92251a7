import { TaskShell } from 'darx';

export class Tally extends TaskShell {
  static replication = { shards: 2 };
  static readers = ['read'];
  state = { count: 0 };

  override onStart(first = 0): void {
    if (first < 0) throw new RangeError('A tally is not negative.');
    this.state.count = first;
  }

  add(amount: number): number {
    this.state.count += amount;
    this.ctx.publish(this.state.count);
    return this.state.count;
  }

  read(): number {
    return this.state.count;
  }

  echo(value: unknown): unknown {
    return value;
  }

  label(labels: Record<string, string>): void {
    this.ctx.setLabels(labels);
  }

  fail(message: string, fields: object): never {
    throw Object.assign(new RangeError(message), fields);
  }

  nest(levels: number): unknown {
    return Array.from({ length: levels }).reduce((inner) => ({ inner }), 1);
  }

  zeros(length: number): Float32Array {
    return new Float32Array(length);
  }

  /** As when a text is cut at a fixed length. */
  cut(text: string, length: number, thrown = false): string {
    if (thrown) throw new Error(text.slice(0, length));
    return text.slice(0, length);
  }

  shout(times: number, length: number): void {
    for (let i = 0; i < times; i++) this.ctx.publish('a'.repeat(length));
  }

  /** Adds 1 before it waits, and the signal's value after. */
  async collect(): Promise<number> {
    this.ctx.emit(this.add(1));
    this.ctx.emit(this.add(await this.ctx.waitFor<number>('go', { timeoutMs: 3_600_000 })));
    return this.state.count;
  }

  /** Its effect emits, and never ends on the server where it first runs. */
  async draft(): Promise<string> {
    const first = await this.ctx.effect('where', () => process.pid);
    return this.ctx.effect('draft', async ({ emit }) => {
      emit('Hel');
      if (process.pid === first) await new Promise(() => {});
      emit('lo');
      return 'Hello';
    });
  }
}
