/**
 * Group commit. Writes gather until the end of the event loop's tick, or for as long as the commit
 * before them takes, and then go to disk together on another thread. Only one commit is ever under
 * way: if it fails, no later write can have overtaken it.
 */
import { resolve } from 'node:path';
import { invariant } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import {
  allowTables,
  folderError,
  markSuspect,
  type OpenFolder,
  openFolder,
} from './data-folder.js';
import { DiskTables } from './disk-tables.js';
import { type Contents, type Piece, rowId, type Writes } from './rows.js';
import type { Store, StoredSpace, Table } from './store.js';

/**
 * Opens the store in `folder`, making it if need be. Rejects with CONFLICT if the folder is in use,
 * INCOMPATIBLE if its format is newer, STORAGE_DAMAGED if none of it can be trusted, and
 * STORAGE_FAILED if it cannot be written.
 */
export async function openDiskStore(folder: string): Promise<Store> {
  if (typeof folder !== 'string' || folder === '') {
    throw new DarxError('INVALID_ARGUMENT', 'The data folder must be a path, such as ".darx/s1".');
  }
  const path = resolve(folder);
  return new DiskStore(path, await openFolder(path));
}

class Commit {
  /** Removals of damaged pieces, which come before the writes. */
  readonly purges: Piece[] = [];
  readonly writes: Writes = new Map();
  readonly callbacks: (() => void)[] = [];
  hasTables = false;
}

class DiskStore implements Store {
  readonly durable = true;
  onFailure: Store['onFailure'];
  onDamage: Store['onDamage'];
  private readonly files: OpenFolder['files'];
  private readonly lock: OpenFolder['lock'];
  /** What opening read, until somebody takes it. */
  private loaded: StoredSpace[] | undefined;
  private readonly damaged: Contents['damaged'];
  private readonly diskTables: DiskTables;
  /** Whether the folder has the format for tables. */
  private hasTables: boolean;

  private gathering: Commit | undefined;
  private underWay: Commit | undefined;
  private failed = false;
  private closing: Promise<void> | undefined;
  private onIdle: (() => void) | undefined;

  constructor(
    readonly folder: string,
    { files, lock, contents, hasTables }: OpenFolder,
  ) {
    this.files = files;
    this.lock = lock;
    this.loaded = contents.spaces;
    this.damaged = contents.damaged;
    this.hasTables = hasTables;
    this.diskTables = new DiskTables(
      {
        folder,
        write: (id, value) => this.writeToTable(id, value),
        damaged: (table) => this.onDamage?.(table),
        fail: (cause) => this.fail(cause, 'read'),
      },
      files.tables,
      hasTables,
      contents.tableWrites,
    );
    files.onFailure = this.fail;
  }

  *load(): Iterable<StoredSpace> {
    invariant(this.loaded, 'a store is read once, before any write');
    const spaces = this.loaded.reverse();
    this.loaded = undefined;
    // Each space is let go of as it is handed over, so that its bytes can be freed once decoded.
    while (spaces.length > 0) yield spaces.pop()!;
  }

  put(space: string, key: string, value: Uint8Array): void {
    this.write(space, key, value);
  }

  remove(space: string, key: string): void {
    this.write(space, key, undefined);
  }

  table(name: string): Table {
    return this.diskTables.table(name);
  }

  tables(): string[] {
    return this.diskTables.names();
  }

  dropTable(name: string): void {
    if (!this.diskTables.drop(name) || this.failed || this.closing) return;
    // Its rows must outlast the commit of whatever makes them needless, even if that is yet to come.
    this.gather().callbacks.push(() => this.files.drop(name));
  }

  afterSync(callback: () => void): void {
    if (this.failed || this.closing) return;
    const last = this.gathering ?? this.underWay;
    if (last) last.callbacks.push(callback);
    else callback();
  }

  /** Earlier writes are still synced; later ones are ignored. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    if (this.gathering || this.underWay) await new Promise<void>((idle) => (this.onIdle = idle));
    this.diskTables.close();
    await this.files.close(this.failed);
    await this.lock.release();
  }

  private write(space: string, key: string, value: Uint8Array | undefined): void {
    if (this.failed || this.closing) return;
    const id = rowId(space, key);
    const { purges, writes } = this.gather();
    if (this.damaged.size > 0) {
      for (const bad of this.damaged.get(space) ?? []) purges.push({ key: bad, value: undefined });
      this.damaged.delete(space);
    }
    writes.set(id, value);
  }

  private writeToTable(id: string, value: Uint8Array | undefined): void {
    if (this.failed || this.closing) return;
    const commit = this.gather();
    commit.hasTables = true;
    commit.writes.set(id, value);
  }

  private gather(): Commit {
    if (!this.gathering) {
      this.gathering = new Commit();
      this.loaded = undefined;
      if (!this.underWay) setImmediate(this.commit);
    }
    return this.gathering;
  }

  private readonly commit = (): void => {
    if (this.failed) return;
    const { writes, purges, hasTables } = (this.underWay = this.gathering!);
    this.gathering = undefined;
    const commit = { writes, purges, onCheckpoint: this.diskTables.seal() };
    const synced =
      hasTables && !this.hasTables
        ? allowTables(this.folder, this.files).then(() => this.files.commit(commit))
        : this.files.commit(commit);
    this.hasTables ||= hasTables;
    synced.then(this.finish, (cause) => {
      this.fail(cause);
      this.finish();
    });
  };

  private readonly finish = (): void => {
    try {
      // The list grows if a callback asks for another, which keeps them in order.
      for (const callback of this.underWay!.callbacks) if (!this.failed) callback();
    } finally {
      this.underWay = undefined;
      if (this.gathering) setImmediate(this.commit);
      else this.onIdle?.();
    }
  };

  /** A commit that is under way runs to its end, so that the files are not closed beneath it. */
  private readonly fail = (cause: unknown, action: 'read' | 'write to' = 'write to'): DarxError => {
    const error = folderError(this.folder, action, cause);
    if (this.failed) return error;
    this.failed = true;
    if (error.code === 'STORAGE_DAMAGED') markSuspect(this.folder);
    this.gathering = undefined;
    if (!this.underWay) this.onIdle?.();
    // Not from within a read, whose caller is about to be told.
    queueMicrotask(() => this.onFailure?.(error));
    return error;
  };
}
