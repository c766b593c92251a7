/**
 * The rows on disk: those in LMDB, and over them the commits in the WAL. A row of LMDB, the mark,
 * says which lap of the WAL counts, so a checkpoint ends that lap in the transaction that takes
 * its rows. The WAL exists only while the folder is open, or after a crash.
 */
import { existsSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { pack, unpack } from '../base/pack.js';
import { Wal, readWal } from './wal.js';
import { type Contents, encodeRows, type Piece, readRows, type RowDatabase } from './rows.js';
import type { Writes } from './rows.js';
import type { StoredSpace } from './store.js';
import { finishCommit, syncFolder } from './sync.js';

/** Not ASCII, and so no space of the store's owner. */
const MARK_SPACE = '\xff';

/** With no sectors, there is no WAL. A store without a mark is in lap 0, and has none. */
type Mark = [lap: number, sectors: number];

export class RowFiles {
  private wal: Wal | undefined;

  private constructor(
    private readonly db: RowDatabase,
    private readonly rowsPath: string,
    private readonly walPath: string,
    private readonly pieceCounts: Contents['pieceCounts'],
    private lap: number,
    /** What only the WAL holds. */
    private pending: Writes,
  ) {}

  /** Writes nothing. Throws if the store as a whole cannot be trusted. */
  static read(db: RowDatabase, rowsPath: string, walPath: string): [RowFiles, Contents] {
    const contents = readRows(db);
    const [lap, sectors] = takeMark(contents.spaces);
    const hasWal = existsSync(walPath);
    if (sectors > 0 && !hasWal) throw new Error('its WAL is missing');
    const pending: Writes = hasWal ? readWal(walPath, lap, sectors) : new Map();
    if (pending.size > 0) contents.spaces = overlaid(contents.spaces, pending);
    return [new RowFiles(db, rowsPath, walPath, contents.pieceCounts, lap, pending), contents];
  }

  /** Replaces the last run's WAL with a blank one. Without room for that, it does without. */
  async startWal(): Promise<void> {
    if (existsSync(this.walPath)) await this.checkpoint();
    this.wal = Wal.create(this.walPath);
    if (!this.wal) return;
    syncFolder(dirname(this.walPath));
    await this.checkpoint();
  }

  /** Resolves once all of it is synced. One commit may be under way at a time. */
  commit(writes: Writes, purges: Piece[]): Promise<void> {
    const appended = purges.length === 0 && this.wal?.append(this.lap, writes);
    for (const [id, value] of writes) this.pending.set(id, value);
    return appended || this.checkpoint(purges);
  }

  /** After a failed commit the files must stay as they are, or it could take effect after all. */
  async close(failed: boolean): Promise<void> {
    const { wal } = this;
    this.wal = undefined;
    await wal?.close();
    if (wal && !failed) {
      // If this fails the WAL stays, and the next start takes its rows.
      await this.checkpoint().then(
        () => rmSync(this.walPath, { force: true }),
        () => {},
      );
    }
    await this.db.close();
  }

  private async checkpoint(purges: Piece[] = []): Promise<void> {
    const { db, pending, wal } = this;
    this.pending = new Map();
    pending.set(`${MARK_SPACE}\0`, pack([++this.lap, wal?.sectors ?? 0] satisfies Mark));
    // All that can throw comes first, because LMDB commits the part of a batch before a throw.
    const pieces = purges.concat(encodeRows(pending, this.pieceCounts));
    pending.clear();
    try {
      await db.batch(() => {
        for (const { key, value } of pieces) {
          if (value) void db.put(key, value);
          else void db.remove(key);
        }
      });
    } catch (error) {
      // The cause is in a second promise, which would otherwise be an unhandled rejection.
      await (error as { commitError?: Promise<never> }).commitError;
      throw error;
    }
    await finishCommit(this.rowsPath);
    wal?.rewind();
  }
}

function takeMark(spaces: StoredSpace[]): Mark {
  if (spaces.at(-1)?.space !== MARK_SPACE) return [0, 0];
  const mark = spaces.pop()!.rows.get('');
  if (!mark) throw new Error('the row that names its WAL fails its checksum');
  return unpack<Mark>(mark);
}

function overlaid(spaces: StoredSpace[], writes: Writes): StoredSpace[] {
  const byName = new Map(spaces.map((stored) => [stored.space, stored]));
  for (const [id, value] of writes) {
    const [space = '', key = ''] = id.split('\0');
    if (!byName.has(space)) byName.set(space, { space, rows: new Map(), damaged: false });
    const { rows } = byName.get(space)!;
    if (value) rows.set(key, value);
    else rows.delete(key);
  }
  return [...byName.values()].filter(({ rows, damaged }) => rows.size > 0 || damaged);
}
