/**
 * A wire is a dialled pipe that suffers the faults of the network, in both directions. It acts as
 * TCP does: a cut loses nothing by itself, but holds frames, the handshake and the hang-up until it
 * is mended. Frames are lost only when the stream breaks. The wire is outside the process that
 * dialled, so what a process wrote can arrive long after its death.
 */
import { DarxError } from '../../base/errors.js';
import type { Pipe, PipeEvents } from '../../transport/network.js';
import type { Route } from './conditions.js';
import type { World } from './world.js';

/** One direction of a wire. */
class Lane {
  route: Route | undefined;
  private held: { dueAt: number; arrive: () => void }[] = [];

  constructor(private readonly world: World) {}

  /** Whether a frame would pass at once. */
  get clear(): boolean {
    return this.held.length === 0 && !this.route?.cut && !this.route?.delayMs;
  }

  carry(arrive: () => void): void {
    if (this.clear) return arrive();
    const dueAt = this.world.clock.monotonic() + (this.route?.delayMs ?? 0);
    if (this.held.push({ dueAt, arrive }) === 1) this.schedule();
  }

  drop(): void {
    this.held = [];
  }

  private readonly schedule = (): void => {
    const { clock } = this.world;
    if (this.held[0]) clock.after(this.held[0].dueAt - clock.monotonic(), this.advance);
  };

  private readonly advance = (): void => {
    if (this.route?.cut) return this.world.conditions.onChange(this.schedule);
    this.held.shift()?.arrive();
    this.schedule();
  };
}

export class Wire implements Pipe {
  events: PipeEvents | undefined;
  /** Unknown until the cluster has heard who listens at the address. */
  to: string | undefined;
  private readonly out: Lane;
  private readonly back: Lane;
  private pipe: Pipe | undefined;
  private ended = false;

  constructor(
    private readonly world: World,
    readonly from: string,
    private readonly address: string,
    dial: () => Pipe,
  ) {
    this.out = new Lane(world);
    this.back = new Lane(world);
    world.wires.add(this);
    this.locate();
    this.out.carry(() => this.connect(dial()));
  }

  get backlog(): number {
    return this.pipe?.backlog ?? 0;
  }

  write(frame: Uint8Array): void {
    if (this.ended) return;
    this.locate();
    if (this.out.clear) this.pipe?.write(frame);
    else this.out.carry(() => this.pipe?.write(frame));
  }

  close(): void {
    if (this.ended) return;
    this.ended = true;
    this.back.drop();
    if (!this.pipe) this.out.drop();
    this.out.carry(() => this.destroy());
  }

  /** Both ends hear of it at once, and what the wire holds is lost. */
  break(): void {
    this.destroy();
    const error = new DarxError('UNAVAILABLE', `The connection to ${this.address} broke.`);
    this.world.clock.defer(() => this.end(error));
  }

  destroy(): void {
    this.out.drop();
    this.back.drop();
    this.world.wires.delete(this);
    this.pipe?.close();
    this.pipe = undefined;
  }

  locate(): void {
    if (this.to !== undefined) return;
    const { conditions } = this.world;
    this.to = conditions.owners.get(this.address);
    if (this.to === undefined) return;
    this.out.route = conditions.route(this.from, this.to);
    this.back.route = conditions.route(this.to, this.from);
  }

  private connect(pipe: Pipe): void {
    this.pipe = pipe;
    pipe.events = {
      frame: (bytes) => {
        if (this.ended) return;
        this.locate();
        if (this.back.clear) this.events?.frame(bytes);
        else this.back.carry(() => this.events?.frame(bytes));
      },
      progress: () => {
        if (!this.ended && this.back.clear) this.events?.progress();
      },
      closed: (error) => {
        this.pipe = undefined;
        this.back.carry(() => this.end(error));
      },
    };
  }

  private end(error: DarxError): void {
    this.destroy();
    if (this.ended) return;
    this.ended = true;
    this.events?.closed(error);
  }
}

/** Breaks the wires of `one`: all of them, or those that join it to `other`. */
export function breakWires(world: World, one: string, other: string | undefined): void {
  for (const wire of [...world.wires]) {
    wire.locate();
    const ends = [wire.from, wire.to];
    if (ends.includes(one) && (other === undefined || ends.includes(other))) wire.break();
  }
}
