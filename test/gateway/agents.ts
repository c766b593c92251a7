import { connect } from 'node:net';
import { once } from 'node:events';
import { APICallError } from 'ai';
import { DarxError, TaskShell } from 'darx';

export class Room extends TaskShell {
  static override replication = { shards: 1 };
  static readers = ['count'];
  state = { lines: [] as string[], secret: 'hidden-0', kept: undefined as unknown };

  say(text: string): number {
    this.ctx.publish(text);
    return this.state.lines.push(text);
  }

  async sayAfter(ms: number, text: string): Promise<number> {
    await this.ctx.sleep(ms);
    return this.say(text);
  }

  count(): number {
    return this.state.lines.length;
  }

  leave(): number {
    this.ctx.terminate();
    return this.count();
  }

  whoAmI(): string | undefined {
    return this.ctx.caller;
  }

  hide(secret: string): void {
    this.state.secret = secret;
  }

  keep(value: unknown): unknown {
    return (this.state.kept = value);
  }

  shout(times: number, bytes: number): void {
    for (let i = 0; i < times; i++) this.ctx.publish('x'.repeat(bytes));
  }

  /** Emits each signal's value, until one has none. */
  async dictate(): Promise<string> {
    const words: string[] = [];
    for (let word; (word = await this.ctx.waitFor<string>('word')); words.push(word))
      this.ctx.emit(word);
    this.state.lines.push(words.join(' '));
    return words.join(' ');
  }

  decline(): never {
    const cause = new Error('inner detail');
    throw Object.assign(new RangeError('No funds', { cause }), { missing: 5n });
  }

  failInside(): never {
    throw new DarxError('UNAVAILABLE', 'It waits for the leader at 10.1.2.3:7000.');
  }

  /** Each error that darx makes here would quote the secret, or a stack. */
  async slip(how: 'value' | 'name' | 'object' | 'stack'): Promise<void> {
    const { secret } = this.state;
    if (how === 'value') this.ctx.after(secret as never, '_wipe');
    if (how === 'object') throw { error: new Error(secret) };
    if (how === 'stack') throw new Error(`It failed: ${new Error(secret).stack}`);
    const job = await this.ctx.task(Room, secret).begin.dictate();
    await job.cancel();
    await job.result();
  }

  async dial(path: string): Promise<void> {
    await this.ctx.effect('dial', () => once(connect(path), 'connect').then(() => {}));
  }

  async dialAndWrap(path: string, how: 'quote' | 'list' | 'model'): Promise<void> {
    const cause = (await this.dial(path).catch((error: unknown) => error)) as Error;
    if (how === 'quote') throw new Error(`Cannot dial: ${cause.message}`, { cause });
    if (how === 'list') throw Object.assign(new Error('Try later'), { errors: [cause], tries: 1 });
    throw new APICallError({ message: 'Bad key', url: path, requestBodyValues: {} });
  }

  _wipe(): void {
    this.state.lines = [];
  }
}
