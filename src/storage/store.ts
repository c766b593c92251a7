import type { DarxError } from '../base/errors.js';
import { MemoryTable } from './memory-table.js';
import { checkTableName, type Table } from './table.js';

export { compareKeys } from './sorted-rows.js';
export type { Table };

/** All that a store holds under one space's name. */
export interface StoredSpace {
  space: string;
  /** The rows whose checksums hold. */
  rows: Map<string, Uint8Array>;
  /** Whether a row of this space failed its checksum. The next write to the space drops such rows. */
  damaged: boolean;
}

/**
 * Rows of bytes, grouped in spaces, which are read at the start, and in tables, which are read on
 * demand. Writes to both reach the disk in order, and those of one synchronous run of code together
 * or not at all. The names of spaces and tables, and the keys in spaces, are short ASCII.
 */
export interface Store {
  /** False if the store forgets everything, in which case writing to its spaces can be skipped. */
  readonly durable: boolean;
  /** Where the data lies, for messages. */
  readonly folder?: string;
  /** Called once if a write fails, or the store as a whole is found damaged. No later `afterSync` callback runs. */
  onFailure: ((error: DarxError) => void) | undefined;
  /** Called when a read or the scrub finds a table damaged, perhaps more than once for a table. */
  onDamage: ((table: string) => void) | undefined;
  /** Reads all spaces: once, and before any write. */
  load(): Iterable<StoredSpace>;
  /** The store may keep `value` until it is written, so the caller must not change it. */
  put(space: string, key: string, value: Uint8Array): void;
  remove(space: string, key: string): void;
  table(name: string): Table;
  /** The tables that have rows, sorted. */
  tables(): string[];
  /**
   * Removes a table in the background; its name must never be used again. If the process ends first,
   * `tables()` lists it at the next start, with some of its rows, and it must be dropped again.
   */
  dropTable(name: string): void;
  /** Calls back, in order, once all earlier writes are synced: at once if there are none. */
  afterSync(callback: () => void): void;
  close(): Promise<void>;
}

/** The store of `--ephemeral`. */
export function ephemeralStore(): Store {
  const tables = new Map<string, MemoryTable>();
  return {
    durable: false,
    onFailure: undefined,
    onDamage: undefined,
    load: () => [],
    put() {},
    remove() {},
    table(name) {
      if (!tables.has(name)) {
        checkTableName(name);
        tables.set(name, new MemoryTable());
      }
      return tables.get(name)!;
    },
    tables: () => [...tables.keys()].filter((name) => tables.get(name)!.rows.size > 0).sort(),
    dropTable(name) {
      tables.get(name)?.rows.clear();
      tables.delete(name);
    },
    afterSync: (callback) => callback(),
    close: async () => {},
  };
}
