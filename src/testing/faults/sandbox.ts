/**
 * A sandbox is one life of one process. All that reaches the process (timers, frames, the disk's
 * answers) and all that leaves it passes through here. To pause the process is to queue all of
 * that, and to kill it is to drop it: its code may run on for a moment, but nobody can tell.
 */
import type { Clock, Timer } from '../../base/clock.js';
import type { DarxError } from '../../base/errors.js';
import type { HeapGauge } from '../../base/heap-room.js';
import type { Store } from '../../storage/store.js';
import type { Listener, Network, Pipe, PipeEvents } from '../../transport/network.js';
import type { Machine } from './conditions.js';
import { FaultyStore } from './faulty-store.js';
import { Wire } from './wire.js';
import type { World } from './world.js';

export class Sandbox {
  alive = true;
  paused = false;
  /** Whether events go straight in: the process runs, and has caught up since its last pause. */
  open = true;
  /** Whether a write has failed, which ends the process once it hears of that. */
  writeFailed = false;
  /** Set while a handler blocks its event loop. */
  spell: { end(): void } | undefined;
  onBusy: ((spell: object) => void) | undefined;
  readonly clock: Clock;
  readonly machine: Machine;
  readonly pipes = new Set<Pipe>();
  private readonly listeners: Promise<Listener | undefined>[] = [];
  private readonly stores: Store[] = [];
  private readonly threads: Sandbox[] = [];
  private backlog: (() => void)[] = [];
  private caughtUp = 0;
  private catchingUp = false;
  private released: Promise<void> | undefined;

  constructor(
    readonly world: World,
    readonly id: string,
  ) {
    const { clock } = world;
    const machine = (this.machine = world.conditions.machine(id));
    this.clock = {
      now: () => clock.now() + machine.skewMs,
      monotonic: () => clock.monotonic(),
      after: (ms: number, callback: () => void, punctual: boolean = false) =>
        new SandboxTimer(this, ms, callback, punctual),
      defer: (callback) => clock.defer(() => this.enter(callback)),
    };
  }

  /** Runs something in the process, as soon as it can run. */
  enter(event: () => void): void {
    if (this.open) event();
    else if (this.alive) this.backlog.push(event);
  }

  /** A further thread of the process. It is paused and killed with it, but is not busy with it. */
  newThread(): Sandbox {
    const thread = new Sandbox(this.world, this.id);
    this.threads.push(thread);
    if (this.paused) thread.pause();
    if (!this.alive) thread.kill();
    return thread;
  }

  pause(): void {
    this.paused = true;
    this.open = false;
    for (const thread of this.threads) thread.pause();
  }

  resume(): void {
    this.paused = false;
    for (const thread of this.threads) thread.resume();
    this.wake();
  }

  /** Blocks the event loop, in place of any spell under way. Resolves once this one is over. */
  busy(ms: number): Promise<void> {
    this.spell?.end();
    return new Promise((resolve) => {
      const end = (): void => {
        timer.cancel();
        this.spell = undefined;
        this.wake();
        resolve();
      };
      const timer = this.world.clock.after(ms, end);
      this.open = false;
      this.spell = { end };
      this.onBusy?.(this.spell);
    });
  }

  /** The process falls silent. Others see its connections close only at `release`. */
  kill(): void {
    this.alive = this.open = false;
    this.backlog = [];
    this.spell?.end();
    for (const thread of this.threads) thread.kill();
  }

  /** Frees what a dead process held, as its operating system would. */
  release(): Promise<void> {
    this.kill();
    for (const pipe of this.pipes) pipe.close();
    this.pipes.clear();
    for (const thread of this.threads) void thread.release();
    return (this.released ??= Promise.all([
      ...this.listeners.map(async (listener) => (await listener)?.close()),
      ...this.stores.map((store) => store.close()),
    ]).then(() => {}));
  }

  network(inner: Network): Network {
    return {
      dial: (address, access) =>
        new SandboxPipe(
          this,
          this.alive
            ? new Wire(this.world, this.id, address, () => inner.dial(address, access))
            : { events: undefined, backlog: 0, write() {}, close() {} },
        ),
      listen: async (address, accept) => {
        if (!this.alive) return { address, close: async () => {} };
        const listening = inner.listen(address, (pipe, access) => {
          const guarded = new SandboxPipe(this, pipe);
          this.enter(() => accept(guarded, access));
        });
        const closable = listening.then((listener): Listener => {
          let closed: Promise<void> | undefined;
          return { address: listener.address, close: () => (closed ??= listener.close()) };
        });
        this.listeners.push(closable.catch(() => undefined));
        const listener = await closable;
        this.world.conditions.owners.set(listener.address, this.id);
        return {
          address: listener.address,
          close: async () => (this.alive ? listener.close() : undefined),
        };
      },
    };
  }

  heap(inner: HeapGauge): HeapGauge {
    const filled = (): number => this.machine.heapShare * inner.limitBytes;
    return { ...inner, usedBytes: () => Math.max(inner.usedBytes(), filled()) };
  }

  store(inner: Store): Store {
    if (!inner.durable) return inner;
    const store = new FaultyStore(this, inner);
    this.stores.push(store);
    return store;
  }

  private wake(): void {
    if (this.catchingUp) return;
    this.catchingUp = true;
    this.world.clock.defer(this.catchUp);
  }

  /** One event at a time, so that the promises of each settle before the next. */
  private readonly catchUp = (): void => {
    const held = this.paused || this.spell !== undefined;
    const event = held ? undefined : this.backlog[this.caughtUp];
    if (event) {
      this.caughtUp++;
      this.world.clock.defer(this.catchUp);
      return event();
    }
    this.backlog.splice(0, this.caughtUp);
    this.caughtUp = 0;
    this.catchingUp = false;
    this.open = this.alive && !held;
  };
}

class SandboxTimer implements Timer {
  private readonly timer: Timer;

  constructor(
    private readonly sandbox: Sandbox,
    ms: number,
    private callback: (() => void) | undefined,
    punctual: boolean,
  ) {
    // As in Node, no timer is shorter than a millisecond.
    this.timer = sandbox.world.clock.after(Math.max(1, ms), () => this.fire(), punctual);
  }

  cancel(): void {
    this.callback = undefined;
    this.timer.cancel();
  }

  private fire(): void {
    if (this.sandbox.open) this.callback?.();
    else this.sandbox.enter(() => this.callback?.());
  }
}

class SandboxPipe implements Pipe, PipeEvents {
  events: PipeEvents | undefined;
  private ended = false;

  constructor(
    private readonly sandbox: Sandbox,
    private readonly inner: Pipe,
  ) {
    sandbox.pipes.add(inner);
    inner.events = this;
  }

  get backlog(): number {
    return this.inner.backlog;
  }

  write(frame: Uint8Array): void {
    if (this.sandbox.alive && !this.ended) this.inner.write(frame);
  }

  close(): void {
    this.ended = true;
    if (this.sandbox.alive && this.sandbox.pipes.delete(this.inner)) this.inner.close();
  }

  frame(bytes: Uint8Array): void {
    if (!this.sandbox.open) this.sandbox.enter(() => this.ended || this.events?.frame(bytes));
    else if (!this.ended) this.events?.frame(bytes);
  }

  progress(): void {
    if (this.sandbox.open && !this.ended) this.events?.progress();
  }

  closed(error: DarxError): void {
    this.sandbox.pipes.delete(this.inner);
    this.sandbox.enter(() => {
      if (this.ended) return;
      this.ended = true;
      this.events?.closed(error);
    });
  }
}
