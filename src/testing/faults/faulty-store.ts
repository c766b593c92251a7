/**
 * Stands between a process and its disk. Writes wait here until a commit begins, so a crash loses
 * them, as a power cut loses unsynced writes. A commit then takes a while to be confirmed, so a
 * crash can also keep writes that the process never knew to be safe.
 */
import { DarxError } from '../../base/errors.js';
import {
  between,
  firstRows,
  merged,
  type SortedRows,
  sortedRows,
} from '../../storage/sorted-rows.js';
import type { Store, StoredSpace, Table } from '../../storage/store.js';
import { AFTER_ALL_KEYS, checkKey } from '../../storage/table.js';
import type { Sandbox } from './sandbox.js';

interface Commit {
  writes: (() => void)[];
  callbacks: (() => void)[];
}

const CAUSES = { full: 'no space left on device', error: 'input/output error' };

export class FaultyStore implements Store {
  readonly durable = true;
  onFailure: ((error: DarxError) => void) | undefined;
  onDamage: Store['onDamage'];
  /** By table, the writes that the disk does not have yet. A removal has no value. */
  private readonly waiting = new Map<string, SortedRows<Uint8Array | undefined>>();
  private readonly dropped = new Set<string>();
  /** Oldest first. The first is under way, and new writes join the last unless that has begun. */
  private readonly commits: Commit[] = [];
  private gathering: Commit | undefined;
  private reading = false;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly sandbox: Sandbox,
    private readonly inner: Store,
  ) {
    inner.onFailure = (error) => this.fail(error);
    inner.onDamage = (table) => {
      // A read reports before it throws. The scrub's report is an event of its own.
      if (this.reading) this.onDamage?.(table);
      else sandbox.enter(() => this.onDamage?.(table));
    };
  }

  load(): Iterable<StoredSpace> {
    return this.inner.load();
  }

  put(space: string, key: string, value: Uint8Array): void {
    this.gather(() => this.inner.put(space, key, value));
  }

  remove(space: string, key: string): void {
    this.gather(() => this.inner.remove(space, key));
  }

  table(name: string): Table {
    const table = this.inner.table(name);
    const write = (key: string, value?: Uint8Array): void => {
      if (!this.waiting.has(name)) this.waiting.set(name, sortedRows());
      this.waiting.get(name)!.set(key, value);
      this.gather(() => (value ? table.put(key, value) : table.remove(key)));
    };
    return {
      get: (key) => {
        const waiting = this.waiting.get(name);
        return waiting?.has(key) ? waiting.get(key) : this.read(() => table.get(key));
      },
      put(key, value) {
        checkKey(key);
        write(key, value);
      },
      remove: (key) => write(key),
      range: (from, to, limit) =>
        this.read(() => {
          const waiting = this.waiting.get(name);
          if (!waiting) return table.range(from, to, limit);
          const rows = merged(between(waiting, from, to), rowByRow(table, from, to));
          return firstRows(rows, limit, (value) => value);
        }),
    };
  }

  tables(): string[] {
    const hasRows = (name: string): boolean => {
      if (!this.waiting.has(name)) return true;
      if (this.waiting.get(name)!.valuesArray().some(Boolean)) return true;
      try {
        return this.table(name).range('', AFTER_ALL_KEYS, 1).length > 0;
      } catch {
        // A row that fails its checksum still counts as present.
        return true;
      }
    };
    const names = new Set([...this.inner.tables(), ...this.waiting.keys()]);
    return [...names].filter((name) => !this.dropped.has(name) && hasRows(name)).sort();
  }

  dropTable(name: string): void {
    this.dropped.add(name);
    this.gather(() => this.inner.dropTable(name));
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

  private read<T>(read: () => T): T {
    this.reading = true;
    try {
      return read();
    } finally {
      this.reading = false;
    }
  }

  private gather(write: () => void): void {
    if (!this.usable) return;
    if (!this.gathering) {
      this.gathering = { writes: [], callbacks: [] };
      if (this.commits.push(this.gathering) === 1) this.later(this.write);
    }
    this.gathering.writes.push(write);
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
    for (const write of this.gathering?.writes ?? []) write();
    this.waiting.clear();
    this.dropped.clear();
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
    // A callback may add to this list, and the loop then runs that one too.
    for (const callback of this.commits[0]!.callbacks) if (this.usable) callback();
    this.commits.shift();
    if (this.commits.length > 0) this.later(this.write);
  };

  private fail(error: DarxError): void {
    this.sandbox.writeFailed = true;
    this.sandbox.enter(() => this.onFailure?.(error));
  }
}

function* rowByRow(table: Table, from: string, to: string): Generator<[string, Uint8Array]> {
  for (let row; (row = table.range(from, to, 1)[0]); from = `${row[0]}\0`) yield row;
}
