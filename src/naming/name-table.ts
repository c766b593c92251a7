/**
 * The name server's map, in memory and in a store. A record's row is named by its revision, which
 * is short ASCII whatever the key is. The latest revision is then that of the last row, unless a
 * removal took it: a removal notes its revision in a row of its own.
 */
import { DarxError } from '../base/errors.js';
import { pack, unpack } from '../base/pack.js';
import type { Store } from '../storage/store.js';
import type { WireRecord } from './name-protocol.js';

/** The only space in a name server's store. A server's store never has it. */
export const NAMES_SPACE = 'names';
const REMOVAL_ROW = 'removal';

export class NameTable {
  /** The latest change, synced or not. */
  revision = 0;
  private readonly records = new Map<string, WireRecord>();

  /** Throws STORAGE_DAMAGED, or CONFLICT if the store is a server's. */
  constructor(private readonly store: Store) {
    let fresh = true;
    const where = store.folder === undefined ? '' : ` ${store.folder}`;
    for (const { space, rows, damaged } of store.load()) {
      if (space !== NAMES_SPACE) {
        throw new DarxError(
          'CONFLICT',
          `The data folder${where} belongs to a server. Give the name server a folder of its own.`,
        );
      }
      if (damaged) {
        throw new DarxError(
          'STORAGE_DAMAGED',
          `The name server's data folder${where} is damaged: a record fails its checksum. Move the folder away, and rebuild the names from the servers.`,
        );
      }
      fresh = false;
      for (const [row, bytes] of rows) this.loadRow(row, bytes);
    }
    // Claims the store, so that a server refuses it from now on.
    if (fresh) store.put(NAMES_SPACE, REMOVAL_ROW, pack(0));
  }

  get(key: string): WireRecord | undefined {
    return this.records.get(key);
  }

  /** Later changes leave the result as it is. */
  all(): WireRecord[] {
    return [...this.records.values()];
  }

  /** Sets or removes the key at the next revision. */
  set(key: string, value: Uint8Array | null): void {
    const { store, records } = this;
    const revision = ++this.revision;
    const [, , oldRevision] = records.get(key) ?? [];
    // A copy, or the record would keep alive the whole frame that it came in.
    if (value) records.set(key, [key, new Uint8Array(value), revision]);
    else records.delete(key);
    if (!store.durable) return;
    if (oldRevision !== undefined) store.remove(NAMES_SPACE, rowOf(oldRevision));
    if (value) store.put(NAMES_SPACE, rowOf(revision), pack([key, value]));
    else store.put(NAMES_SPACE, REMOVAL_ROW, pack(revision));
  }

  private loadRow(row: string, bytes: Uint8Array): void {
    const revision = row === REMOVAL_ROW ? unpack<number>(bytes) : parseInt(row, 16);
    this.revision = Math.max(this.revision, revision);
    if (row === REMOVAL_ROW) return;
    const [key, value] = unpack<[string, Uint8Array]>(bytes);
    this.records.set(key, [key, value, revision]);
  }
}

/** Rows sort by revision, so that one commit's new rows share few pages. */
function rowOf(revision: number): string {
  return revision.toString(16).padStart(14, '0');
}
