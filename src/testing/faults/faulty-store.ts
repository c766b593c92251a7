/**
 * Stands between a process and its disk. Writes wait here until a commit begins, so a crash loses
 * them, as a power cut loses unsynced writes. A commit then takes a while to be confirmed, so a
 * crash can also keep writes that the process never knew to be safe.
 */
import { DarxError } from '../../base/errors.js';
import type { Store, StoredSpace } from '../../storage/store.js';
import type { Sandbox } from './sandbox.js';

interface Commit {
  writes: [space: string, key: string, value: Uint8Array | undefined][];
  callbacks: (() => void)[];
}

const CAUSES = { full: 'no space left on device', error: 'input/output error' };

export class FaultyStore implements Store {
  readonly durable = true;
  onFailure: ((error: DarxError) => void) | undefined;
  /** Oldest first. The first is under way, and new writes join the last unless that has begun. */
  private readonly commits: Commit[] = [];
  private gathering: Commit | undefined;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly sandbox: Sandbox,
    private readonly inner: Store,
  ) {
    inner.onFailure = (error) => this.fail(error);
  }

  load(): Iterable<StoredSpace> {
    return this.inner.load();
  }

  put(space: string, key: string, value: Uint8Array | undefined): void {
    if (!this.usable) return;
    if (!this.gathering) {
      this.gathering = { writes: [], callbacks: [] };
      if (this.commits.push(this.gathering) === 1) this.later(this.write);
    }
    this.gathering.writes.push([space, key, value]);
  }

  remove(space: string, key: string): void {
    this.put(space, key, undefined);
  }

  afterSync(callback: () => void): void {
    if (this.sandbox.writeFailed || !this.sandbox.alive) return;
    const last = this.commits.at(-1);
    if (last) last.callbacks.push(callback);
    else callback();
  }

  close(): Promise<void> {
    if (this.usable && !this.sandbox.machine.diskFailure) this.handOver();
    return (this.closed ??= this.inner.close());
  }

  private get usable(): boolean {
    return this.sandbox.alive && !this.sandbox.writeFailed && !this.closed;
  }

  private later(step: () => void): void {
    const { world, machine } = this.sandbox;
    const ms = world.diskMs();
    if (machine.diskDelayMs > 0) this.linger(world.clock.monotonic() + ms, step);
    else if (ms > 0) world.clock.after(ms, step);
    else world.clock.defer(step);
  }

  /** Adds the delay as it is from moment to moment, so that a hung disk goes on once it is mended. */
  private linger(dueAt: number, step: () => void): void {
    const { world, machine } = this.sandbox;
    const ms = dueAt + machine.diskDelayMs / 2 - world.clock.monotonic();
    let waiting = true;
    const timer = world.clock.after(Math.max(0, ms), () => {
      waiting = false;
      step();
    });
    world.conditions.onChange(() => {
      timer.cancel();
      if (waiting) this.linger(dueAt, step);
    });
  }

  private handOver(): void {
    for (const [space, key, value] of this.gathering?.writes ?? []) {
      if (value) this.inner.put(space, key, value);
      else this.inner.remove(space, key);
    }
    this.gathering = undefined;
  }

  private readonly write = (): void => {
    if (!this.usable) return;
    const { id, machine } = this.sandbox;
    if (machine.diskFailure) {
      const message = `Cannot write to the disk of ${id}: ${CAUSES[machine.diskFailure]}.`;
      return this.fail(new DarxError('STORAGE_FAILED', message));
    }
    this.handOver();
    this.inner.afterSync(() => this.later(() => this.sandbox.enter(this.confirm)));
  };

  private readonly confirm = (): void => {
    // A callback may add to this list, and is then served in its turn.
    for (const callback of this.commits[0]!.callbacks) if (this.usable) callback();
    this.commits.shift();
    if (this.commits.length > 0) this.later(this.write);
  };

  private fail(error: DarxError): void {
    this.sandbox.writeFailed = true;
    this.sandbox.enter(() => this.onFailure?.(error));
  }
}
