import { DarxError } from '../../src/base/errors.js';
import { ephemeralStore, type Store, type StoredSpace } from '../../src/storage/store.js';
import type { Access, Network, Pipe, PipeEvents } from '../../src/transport/network.js';

export class MemoryPipe implements Pipe {
  events: PipeEvents | undefined;
  backlog = 0;
  other: MemoryPipe | undefined;
  open = true;

  write(frame: Uint8Array): void {
    if (this.open) setImmediate(() => this.other?.open && this.other.events?.frame(frame));
  }

  close(): void {
    this.open = false;
    this.other?.break(new DarxError('UNAVAILABLE', 'The other end hung up.'));
  }

  break(error: DarxError): void {
    setImmediate(() => {
      if (!this.open) return;
      this.open = false;
      this.events?.closed(error);
    });
  }
}

/** A network with room for one listener. */
export class MemoryNetwork implements Network {
  /** The listener's ends, oldest first. */
  readonly accepted: MemoryPipe[] = [];
  /** While set, every dial fails with it. */
  refusal: DarxError | undefined;
  private accept: ((pipe: Pipe, access: Access) => void) | undefined;

  dial(_address: string, access: Access): Pipe {
    const pipe = new MemoryPipe();
    if (this.refusal || !this.accept) {
      pipe.break(this.refusal ?? new DarxError('UNAVAILABLE', 'Nothing listens there.'));
      return pipe;
    }
    pipe.other = Object.assign(new MemoryPipe(), { other: pipe });
    this.accepted.push(pipe.other);
    this.accept(pipe.other, access);
    return pipe;
  }

  async listen(address: string, accept: (pipe: Pipe, access: Access) => void) {
    this.accept = accept;
    const close = async (): Promise<void> => {
      this.accept = undefined;
      for (const pipe of this.accepted) pipe.close();
    };
    return { address, close };
  }
}

/** A disk that can be held up. Closing it loses what is not synced, as a crash does. */
export class HeldStore implements Store {
  readonly durable = true;
  readonly spaces = new Map<string, StoredSpace>();
  onFailure: Store['onFailure'];
  onDamage: Store['onDamage'];
  /** The name server has no tables. */
  readonly table = ephemeralStore().table;
  readonly tables = (): string[] => [];
  readonly dropTable = (): void => {};
  closings = 0;
  private held: (() => unknown)[] | undefined;

  /** Writes and callbacks that wait. */
  get pending(): number {
    return this.held?.length ?? 0;
  }

  hold(): void {
    this.held = [];
  }

  release(): void {
    const steps = this.held!;
    this.held = undefined;
    for (const step of steps) step();
  }

  load(): Iterable<StoredSpace> {
    return this.spaces.values();
  }

  put(space: string, key: string, value: Uint8Array): void {
    if (!this.spaces.has(space)) this.spaces.set(space, { space, rows: new Map(), damaged: false });
    this.afterSync(() => this.spaces.get(space)!.rows.set(key, value));
  }

  remove(space: string, key: string): void {
    this.afterSync(() => this.spaces.get(space)?.rows.delete(key));
  }

  afterSync(callback: () => unknown): void {
    if (this.held) this.held.push(callback);
    else callback();
  }

  async close(): Promise<void> {
    this.held = undefined;
    this.closings++;
  }
}
