// What has arrived on a channel and is still to be received. It is bounded by the channel's window,
// since the member reports a position only once its receiver is past it.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { BatchEvent } from './channel-agent.js';
import { guard, type Report } from '../common/listeners.js';

export type Step = () => unknown;

export type InboxItem =
  | ({ serial: number } & BatchEvent)
  | { kind: 'steps'; serial: number; steps: Step[]; position?: number };

/** One call of a receiver or a request handler. */
export interface Callback {
  inbox: Inbox;
  running: boolean;
}

const callbacks = new AsyncLocalStorage<Callback>();

export class Inbox {
  items: InboxItem[] = [];
  private phase: 'held' | 'open' | 'stopped' = 'held';
  private busy = false;
  private drained = Promise.resolve();

  constructor(
    private readonly stepsOf: (batch: BatchEvent) => Iterable<Step>,
    private readonly consumed: (position: number) => void,
    private readonly report: Report,
  ) {}

  get isOpen(): boolean {
    return this.phase === 'open';
  }

  /** The callback of this inbox that the calling code runs under, if it is still awaited. */
  get caller(): Callback | undefined {
    const callback = callbacks.getStore();
    return callback?.inbox === this && callback.running ? callback : undefined;
  }

  /** Resolves once the receiver is in no callback, other than the caller's own. */
  get idle(): Promise<void> {
    return this.caller ? Promise.resolve() : this.drained;
  }

  push(item: InboxItem): void {
    if (this.phase === 'stopped') return this.pass(item);
    this.items.push(item);
    this.drain();
  }

  open(): void {
    if (this.phase === 'held') this.phase = 'open';
    this.drain();
  }

  /** From now on all is thrown away, so that a member that is leaving holds nobody up. */
  stop(): void {
    this.phase = 'stopped';
    for (const item of this.items.splice(0)) this.pass(item);
  }

  /** Runs a callback at once. If it returns a promise, so does this, and that never rejects. */
  call(step: Step, report = this.report): Promise<unknown> | undefined {
    const callback: Callback = { inbox: this, running: true };
    const pending = callbacks.run(callback, guard, step, report);
    callback.running = pending !== undefined;
    return pending?.then(() => (callback.running = false));
  }

  /** It awaits only promises, so a synchronous receiver has a message before its `send` resolves. */
  async deliver(next: () => InboxItem | undefined): Promise<void> {
    this.busy = true;
    for (let item = next(); item; item = next()) {
      for (const step of item.kind === 'steps' ? item.steps : this.stepsOf(item)) {
        if (this.phase === 'stopped') break;
        const pending = this.call(step);
        if (pending) await pending;
      }
      this.pass(item);
    }
    this.busy = false;
  }

  private drain(): void {
    if (this.isOpen && !this.busy) this.drained = this.deliver(() => this.takeTogether());
  }

  private takeTogether(): InboxItem | undefined {
    const { items } = this;
    const first = items.shift();
    if (first?.kind !== 'batch') return first;
    const together = [first];
    for (let next = items[0]; next?.kind === 'batch' && belongs(next, first); next = items[0]) {
      together.push(next);
      items.shift();
    }
    return { ...together.at(-1)!, messages: together.flatMap((batch) => batch.messages) };
  }

  private pass({ position }: InboxItem): void {
    if (position !== undefined) this.consumed(position);
  }
}

function belongs(a: BatchEvent, b: BatchEvent): boolean {
  return a.sender === b.sender && a.destination === b.destination && a.lane === b.lane;
}
