import { DarxError } from '../../base/errors.js';
import {
  ConnectionRefused,
  type Access,
  type Listener,
  type Network,
  type Pipe,
  type PipeEvents,
} from '../../transport/network.js';
import type { Traffic } from '../options.js';
import type { Scheduler } from './scheduler.js';

/** Arrivals fall on a grid, so that some come in one tick of the event loop, as real ones do. */
const TICKS_PER_MS = 4;

interface Endpoint {
  accept(pipe: Pipe, access: Access): void;
  accepted: Set<End>;
}

/** A network without faults, on virtual time. It counts and hashes all that it carries. */
export class SimulatedNetwork implements Network {
  readonly traffic: Traffic = { frames: 0, bytes: 0 };
  private readonly ports = new Map<string, Endpoint>();
  private lastPort = 7000;
  private low = 0x811c9dc5 | 0;
  private high = 0;

  constructor(
    readonly scheduler: Scheduler,
    private readonly latencyMs: () => number,
  ) {}

  /** Stands for every frame so far, and the time at which it was sent. */
  get traceHash(): string {
    return [this.high, this.low].map((half) => (half >>> 0).toString(16).padStart(8, '0')).join('');
  }

  dial(address: string, access: Access): Pipe {
    const near = new End(this);
    const far = new End(this);
    near.other = far;
    far.other = near;
    near.send(() => {
      const port = this.ports.get(address);
      if (!port)
        return far.close(new ConnectionRefused(`Nothing listens at ${address} (ECONNREFUSED).`));
      far.siblings = port.accepted.add(far);
      port.accept(far, access);
    });
    return near;
  }

  async listen(wanted: string, accept: Endpoint['accept']): Promise<Listener> {
    const address = wanted.replace(/:0$/, () => `:${++this.lastPort}`);
    if (this.ports.has(address)) throw new DarxError('LISTEN_FAILED', `${address} is in use.`);
    const accepted = new Set<End>();
    this.ports.set(address, { accept, accepted });
    return {
      address,
      close: async () => {
        this.ports.delete(address);
        for (const end of accepted) end.close();
      },
    };
  }

  arrivalTime(): number {
    const time = this.scheduler.monotonic() + this.latencyMs();
    return Math.ceil(time * TICKS_PER_MS) / TICKS_PER_MS;
  }

  record(frame: Uint8Array): void {
    this.traffic.frames++;
    this.traffic.bytes += frame.length;
    let low = Math.imul(this.low ^ (this.scheduler.monotonic() * TICKS_PER_MS), 0x01000193);
    for (let i = 0; i < frame.length; i++) low = Math.imul(low ^ frame[i]!, 0x01000193);
    this.low = low;
    this.high = Math.imul(this.high ^ (this.high >>> 15) ^ low, 0x2c1b3c6d);
  }
}

class End implements Pipe {
  events: PipeEvents | undefined;
  readonly backlog = 0;
  other!: End;
  siblings: Set<End> | undefined;
  private closed = false;
  private lastArrival = 0;

  constructor(private readonly network: SimulatedNetwork) {}

  write(frame: Uint8Array): void {
    if (this.closed) return;
    this.network.record(frame);
    const { other } = this;
    this.send(() => other.closed || other.events?.frame(frame));
  }

  close(error = new DarxError('UNAVAILABLE', 'The other end closed the connection.')): void {
    if (!this.end()) return;
    const { other } = this;
    this.send(() => other.end() && other.events?.closed(error));
  }

  send(arrive: () => void): void {
    this.lastArrival = Math.max(this.lastArrival, this.network.arrivalTime());
    this.network.scheduler.at(this.lastArrival, arrive);
  }

  private end(): boolean {
    if (this.closed) return false;
    this.siblings?.delete(this);
    return (this.closed = true);
  }
}
