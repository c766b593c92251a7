/**
 * A sandbox is one life of one process. All that reaches the process (timers, frames, the disk's
 * answers) and all that leaves it passes through here. To pause the process is to queue all of
 * that, and to kill it is to drop it: its code may run on for a moment, but nobody can tell.
 */
import type { Clock, Timer } from '../../base/clock.js';
import type { DarxError } from '../../base/errors.js';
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
  readonly clock: Clock;
  readonly machine: Machine;
  readonly pipes = new Set<Pipe>();
  private readonly listeners: Promise<Listener | undefined>[] = [];
  private readonly stores: Store[] = [];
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

  pause(): void {
    this.paused = true;
    this.open = false;
  }

  resume(): void {
    this.paused = false;
    if (this.catchingUp) return;
    this.catchingUp = true;
    this.world.clock.defer(this.catchUp);
  }

  /** The process falls silent. Others see its connections close only at `release`. */
  kill(): void {
    this.alive = this.open = false;
    this.backlog = [];
  }

  /** Frees what a dead process held, as its operating system would. */
  release(): Promise<void> {
    this.kill();
    for (const pipe of this.pipes) pipe.close();
    this.pipes.clear();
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

  store(inner: Store): Store {
    if (!inner.durable) return inner;
    const store = new FaultyStore(this, inner);
    this.stores.push(store);
    return store;
  }

  /** One event at a time, so that the promises of each settle before the next. */
  private readonly catchUp = (): void => {
    const event = this.paused ? undefined : this.backlog[this.caughtUp];
    if (event) {
      this.caughtUp++;
      this.world.clock.defer(this.catchUp);
      return event();
    }
    this.backlog.splice(0, this.caughtUp);
    this.caughtUp = 0;
    this.catchingUp = false;
    this.open = this.alive && !this.paused;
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
