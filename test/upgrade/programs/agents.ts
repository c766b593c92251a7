// Written against release 1, and run by both builds. BUILD says which one is running.
import { writeFileSync } from 'node:fs';
import { TaskShell } from 'darx';

const CENTURY_MS = 100 * 365 * 86_400_000;

/** Holds something of each kind that an agent can leave on a disk. */
export class Keeper extends TaskShell {
  state = { input: undefined as unknown, kept: [] as unknown[], count: 0, ticks: 0, result: '' };

  override onStart(input: unknown): void {
    this.state.input = input;
  }

  keep(value: unknown): void {
    this.state.kept.push(value);
    this.ctx.publish(value);
    this.ctx.after(CENTURY_MS, 'add', 1000);
  }

  add(amount: number): number {
    return (this.state.count += amount);
  }

  addAbove(least: number): void {
    if (this.state.count <= least) throw new RangeError('too low');
    this.state.count += 100;
  }

  beat(): void {
    this.ctx.every(100, '_tick', 1);
  }

  _tick(step: number): void {
    this.state.ticks += step;
  }

  tell(name: string, amount: number): void {
    void this.ctx.findTask<Keeper>(name).send.add(amount);
  }

  async ask(name: string, amount: number): Promise<void> {
    this.state.result = `told ${await this.ctx.findTask<Keeper>(name).call.add(amount)}`;
  }

  /** Under release 1 the second effect writes `file`, and never ends. */
  async work(file: string): Promise<void> {
    const first = await this.ctx.effect('first', () => process.env.BUILD);
    const second = await this.ctx.effect('second', ({ idempotencyKey }) => {
      if (process.env.BUILD !== 'release 1') return idempotencyKey;
      writeFileSync(file, idempotencyKey);
      return new Promise<never>(() => {});
    });
    this.state.result = `${first}, ${second}`;
  }
}

/** Takes numbered messages, and notes each that is lost, doubled or out of order. */
export class Witness extends TaskShell {
  state = { total: 0, next: new Map<string, number>(), faults: [] as string[] };

  note(sender: string, serial: number): number {
    const due = this.state.next.get(sender) ?? 0;
    if (serial !== due) this.state.faults.push(`${sender} sent ${serial} where ${due} was due`);
    this.state.next.set(sender, serial + 1);
    this.ctx.publish(++this.state.total);
    return this.state.total;
  }

  noteAndSend(sender: string, serial: number): number {
    void this.ctx.findTask<Witness>('sink').send.note(sender, serial);
    return this.note(sender, serial);
  }

  async noteAndCall(sender: string, serial: number): Promise<number> {
    const echo = await this.ctx.effect('echo', () => serial);
    await this.ctx.findTask<Witness>('sink').call.note(sender, echo);
    return this.note(sender, serial);
  }

  report(): { total: number; faults: string[] } {
    return { total: this.state.total, faults: this.state.faults };
  }
}

/** Release 1 sees no meaning in its static, and runs `count` as any handler. */
export class Tally extends TaskShell {
  static readers = ['count'];

  state = { count: 0 };

  count(): number {
    return this.state.count;
  }

  add(): number {
    return ++this.state.count;
  }

  crunch(ms: number): number {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    return this.add();
  }

  async hang(): Promise<void> {
    this.state.count = -1;
    await this.ctx.effect('hang', () => new Promise<never>(() => {}));
  }
}
