/** The tables of the disk store: the rows in LMDB, and over them the writes that it may still lack. */
import { copyOf, ON_HEAP_BYTES } from '../base/bytes.js';
import { DarxError } from '../base/errors.js';
import type { Piece, Writes } from './rows.js';
import {
  between,
  compareKeys,
  firstRows,
  merged,
  type SortedRows,
  sortedRows,
} from './sorted-rows.js';
import {
  AFTER_ALL_KEYS,
  checkKey,
  checkTableName,
  isKey,
  type Table,
  tableDamaged,
} from './table.js';
import { prefixOf, RowDamage, tableOf, type TableRows } from './table-rows.js';

/** The scrub takes under a hundredth of a core, and rests after each pass. */
const SCRUB = { sliceMs: 3, pauseMs: 1000, restMs: 60_000 };
/** A value that is part of a larger buffer may keep this many other bytes alive. */
const SLACK_BYTES = 8192;

/** A removal has no value. */
interface Write {
  value: Uint8Array | undefined;
  commit: number;
}

/** What the tables need of their store. */
export interface TableHost {
  readonly folder: string;
  write(id: string, value: Uint8Array | undefined): void;
  damaged(table: string): void;
  /** Stops the store, because its file cannot be read. Returns the error that says so. */
  fail(cause: unknown): DarxError;
}

export class DiskTables {
  private readonly recent = new Map<string, SortedRows<Write>>();
  private readonly dropped = new Set<string>();
  /** The number of the commit that new writes join. */
  private commit = 0;
  private timer: NodeJS.Timeout | undefined;
  private restUntil = 0;
  private closed = false;

  /** `replayed` are the rows of tables that a crash has left in the WAL. */
  constructor(
    private readonly host: TableHost,
    private readonly stored: TableRows,
    private inUse: boolean,
    replayed: Writes,
  ) {
    for (const [id, value] of replayed) {
      const name = tableOf(id);
      this.remember(name, id.slice(name.length + 2), value && detached(value));
    }
    if (inUse) this.startScrub();
  }

  table(name: string): Table {
    checkTableName(name);
    const prefix = prefixOf(name);
    const write = (key: string, value?: Uint8Array): void => {
      this.remember(name, key, value);
      this.host.write(prefix + key, value);
    };
    return {
      get: (key) => {
        const recent = this.recent.get(name)?.get(key);
        if (recent || !isKey(key)) return recent?.value;
        return this.read(name, () => this.stored.get(prefix + key));
      },
      put: (key, value) => {
        checkKey(key);
        if (!this.inUse) this.startScrub();
        write(key, detached(value));
      },
      remove: (key) => {
        // A removal alone must not change the format of the folder.
        if (this.inUse && isKey(key)) write(key);
      },
      range: (from, to, limit) => this.read(name, () => this.range(name, from, to, limit)),
    };
  }

  names(): string[] {
    return this.read(undefined, () => {
      const names = new Set([...this.stored.names(), ...this.recent.keys()]);
      return [...names].filter((name) => !this.dropped.has(name) && this.hasRows(name)).sort();
    });
  }

  /** Hides a table. Returns whether the folder may have rows of it. */
  drop(name: string): boolean {
    this.dropped.add(name);
    this.recent.delete(name);
    return this.inUse;
  }

  /** Ends a commit. Returns what to call once LMDB has that commit and all before it. */
  seal(): () => void {
    const sealed = this.commit++;
    return () => {
      for (const [name, writes] of this.recent) {
        writes.editAll((_key, { commit }) => (commit <= sealed ? { delete: true } : undefined));
        if (writes.size === 0) this.recent.delete(name);
      }
    };
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
  }

  private remember(name: string, key: string, value: Uint8Array | undefined): void {
    let writes = this.recent.get(name);
    if (!writes) this.recent.set(name, (writes = sortedRows()));
    writes.set(key, { value, commit: this.commit });
  }

  private rows(name: string, from: string, to: string): Iterable<[string, Write | Piece]> {
    const recent = this.recent.get(name);
    const stored = this.stored.range(name, from, to);
    return recent ? merged(between(recent, from, to), stored) : stored;
  }

  private hasRows(name: string): boolean {
    for (const [, { value }] of this.rows(name, '', AFTER_ALL_KEYS)) if (value) return true;
    return false;
  }

  private range(name: string, from: string, to: string, limit: number): [string, Uint8Array][] {
    if (limit < 1 || compareKeys(from, to) >= 0) return [];
    const found = firstRows(this.rows(name, from, to), limit, (row) =>
      'commit' in row ? row.value : this.stored.decode(row.key, row.value!),
    );
    const last = found.length < limit ? to : found.at(-1)![0];
    this.stored.checkDoubts(prefixOf(name) + from, prefixOf(name) + last);
    return found;
  }

  private read<T>(name: string | undefined, read: () => T): T {
    const { host } = this;
    if (this.closed) {
      throw new DarxError(
        'STORAGE_FAILED',
        `Cannot read the data folder ${host.folder}: it is closed.`,
      );
    }
    try {
      return read();
    } catch (cause) {
      if (!(cause instanceof RowDamage)) throw host.fail(cause);
      this.stored.unreported.delete(name!);
      host.damaged(name!);
      throw tableDamaged(name!, `the data folder ${host.folder}`);
    }
  }

  private startScrub(): void {
    this.inUse = true;
    if (!this.closed) this.timer = setInterval(this.scrub, SCRUB.pauseMs).unref();
  }

  private readonly scrub = (): void => {
    const { guard, unreported } = this.stored;
    try {
      if (performance.now() >= this.restUntil && guard.scrub(SCRUB.sliceMs)) {
        this.restUntil = performance.now() + SCRUB.restMs;
      }
    } catch (cause) {
      clearInterval(this.timer);
      this.host.fail(cause);
    }
    for (const name of unreported) {
      unreported.delete(name);
      if (!this.dropped.has(name)) this.host.damaged(name);
    }
  };
}

/** Asking a short array for its buffer would cost more than the copy. */
function detached(value: Uint8Array): Uint8Array {
  const { length } = value;
  const alone = length > ON_HEAP_BYTES && value.buffer.byteLength <= length + SLACK_BYTES;
  return alone ? value : copyOf(value, 0, length);
}
