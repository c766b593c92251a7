/**
 * Group commit. Writes gather until the end of the event loop's turn, or for as long as the commit
 * before them takes, and then go to disk together on another thread. Only one commit is ever under
 * way: if it fails, no later write can have overtaken it.
 */
import { resolve } from 'node:path';
import { invariant } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { folderError, type OpenFolder, openFolder } from './data-folder.js';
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

  private gathering: Commit | undefined;
  private underWay: Commit | undefined;
  private failed = false;
  private closing: Promise<void> | undefined;
  private onIdle: (() => void) | undefined;

  constructor(
    readonly folder: string,
    { files, lock, contents }: OpenFolder,
  ) {
    this.files = files;
    this.lock = lock;
    this.loaded = contents.spaces;
    this.damaged = contents.damaged;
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
    throw new DarxError('STORAGE_FAILED', `The disk store cannot hold the table "${name}".`);
  }

  tables(): string[] {
    return [];
  }

  dropTable(): void {}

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
    await this.files.close(this.failed);
    await this.lock.release();
  }

  private write(space: string, key: string, value: Uint8Array | undefined): void {
    if (this.failed || this.closing) return;
    const id = rowId(space, key);
    if (!this.gathering) {
      this.gathering = new Commit();
      this.loaded = undefined;
      if (!this.underWay) setImmediate(this.commit);
    }
    const { purges, writes } = this.gathering;
    if (this.damaged.size > 0) {
      for (const bad of this.damaged.get(space) ?? []) purges.push({ key: bad, value: undefined });
      this.damaged.delete(space);
    }
    writes.set(id, value);
  }

  private readonly commit = (): void => {
    const { writes, purges } = (this.underWay = this.gathering!);
    this.gathering = undefined;
    this.files.commit(writes, purges).then(this.finish, this.fail);
    writes.clear();
  };

  private readonly finish = (): void => {
    try {
      // The list grows if a callback asks for another, which keeps them in order.
      for (const callback of this.underWay!.callbacks) callback();
    } finally {
      this.underWay = undefined;
      if (this.gathering) setImmediate(this.commit);
      else this.onIdle?.();
    }
  };

  private readonly fail = (cause: unknown): void => {
    this.failed = true;
    this.gathering = this.underWay = undefined;
    this.onIdle?.();
    this.onFailure?.(folderError(this.folder, 'write to', cause));
  };
}
