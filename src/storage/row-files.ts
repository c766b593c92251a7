/**
 * The rows on disk: those in LMDB, and over them the commits in the WAL. A row of LMDB, the mark,
 * says which lap of the WAL counts, so a checkpoint ends that lap in the transaction that takes
 * the last of its rows. The WAL exists only while the folder is open, or after a crash.
 *
 * The checkpoints of tables take too long for commits to wait. So a folder with tables has two WAL
 * files, which take the laps in turn, and the lap after the mark's counts too. Commits go on in one
 * file while the rows of the other move to LMDB, in transactions small enough to need little memory.
 */
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { pack, unpack } from '../base/pack.js';
import { type Lap, Wal, readWal } from './wal.js';
import { type Contents, encodeRow, type Piece, readRows, type RowDatabase } from './rows.js';
import type { Writes } from './rows.js';
import type { StoredSpace } from './store.js';
import { finishCommit, syncFolder } from './sync.js';
import { isTableRow, prefixOf, type TableRows, TABLES_END, TABLES_START } from './table-rows.js';

/** Not ASCII, and so no space of the store's owner. */
const MARK_SPACE = '\xff';
const WAL_NAMES = ['rows.wal', 'rows.wal2'];
const WITHOUT_TABLES = { files: 1, sectors: 4096 };
const WITH_TABLES = { files: 2, sectors: 16_384 };
/** LMDB holds a copy of each page that a transaction changes. */
const ROWS_PER_TRANSACTION = 2048;
/** How long background work may keep the event loop. */
const SLICE_MS = 2;

/** With no sectors, there is no WAL. A store without a mark is in lap 0, and has none. */
type Mark = [lap: number, sectors: number, files?: number];

export interface Commit {
  writes: Writes;
  /** Removals of damaged pieces, which come before the writes. */
  purges: Piece[];
  /** Called once LMDB has this commit, unless it is called for a later one. */
  onCheckpoint: () => void;
}

export class RowFiles {
  /** Told when work in the background fails. */
  onFailure: (cause: unknown) => void = () => {};
  private wals: Wal[] = [];
  /** What only the WAL's current lap holds. */
  private pending: Writes = new Map();
  private onCheckpoint: (() => void) | undefined;
  /** The rows of the lap before, until their checkpoint starts. */
  private lastLap: Writes | undefined;
  private lastCheckpoint: Promise<void> = Promise.resolve();
  /** LMDB's writers take turns. After one has failed, all that follow it do. */
  private lastTurn: Promise<unknown> = Promise.resolve();
  private closing = false;

  private constructor(
    private readonly folder: string,
    private readonly db: RowDatabase,
    readonly tables: TableRows,
    private readonly pieceCounts: Contents['pieceCounts'],
    private lap: number,
    /** The laps that count, as the start found them. */
    private found: Lap[],
  ) {}

  /** Writes nothing. Throws if the store as a whole cannot be trusted. */
  static read(folder: string, db: RowDatabase, tables: TableRows): [RowFiles, Contents] {
    const contents = readRows([
      tables.scan(Buffer.alloc(0), TABLES_START),
      tables.scan(TABLES_END),
    ]);
    const [lap, sectors, files = 1] = takeMark(contents.spaces);
    const found: Lap[] = [];
    for (const [index, name] of WAL_NAMES.entries()) {
      const path = join(folder, name);
      const counts = sectors > 0 && index < files;
      const ahead = counts && lap % files !== index ? 1 : 0;
      if (counts && !existsSync(path)) throw new Error('its WAL is missing');
      if (counts) found[ahead] = readWal(path, lap + ahead, sectors);
      else if (existsSync(path)) readWal(path, lap, 0);
    }
    for (const { writes } of found) overlay(contents, writes);
    return [new RowFiles(folder, db, tables, contents.pieceCounts, lap, found), contents];
  }

  /** Goes on with the last run's WAL if it has two files, which spares the start a checkpoint. */
  async start(hasTables: boolean): Promise<void> {
    const [last, current] = this.found;
    this.found = [];
    if (last && current) {
      await finishCommit(join(this.folder, 'rows.mdb'));
      for (const lap of this.lap % 2 ? [current, last] : [last, current]) {
        this.wals.push(await Wal.resume(lap));
      }
      this.lap++;
      this.lastLap = last.writes;
      this.pending = current.writes;
    } else {
      if (last) this.pending = last.writes;
      await this.replaceWal(hasTables);
    }
  }

  /** Starts a blank WAL. Without room for that, it does without. */
  async replaceWal(hasTables: boolean): Promise<void> {
    const paths = WAL_NAMES.map((name) => join(this.folder, name));
    if (paths.some((path) => existsSync(path))) await this.removeWal();
    const { files, sectors } = hasTables ? WITH_TABLES : WITHOUT_TABLES;
    this.wals = await Wal.create(paths.slice(0, files), sectors);
    if (this.wals.length === 0) return;
    syncFolder(this.folder);
    await this.checkpoint();
  }

  /** Resolves once all of it is synced. One commit may be under way at a time. */
  commit(commit: Commit): Promise<void> {
    if (this.lastLap) void this.checkpointLastLap();
    return this.append(commit) ?? this.commitAfterLap(commit);
  }

  /** Removes a table, none of whose writes is still to be committed. */
  drop(table: string): void {
    const prefix = prefixOf(table);
    for (const id of this.pending.keys()) if (id.startsWith(prefix)) this.pending.delete(id);
    const removeSome = async (): Promise<boolean> => {
      if (this.closing) return false;
      const pieces: Piece[] = [];
      const deadline = performance.now() + SLICE_MS;
      for (const { key } of this.tables.pieces(table)) {
        if (pieces.push({ key, value: undefined }) >= ROWS_PER_TRANSACTION) break;
        if (performance.now() > deadline) break;
      }
      if (pieces.length > 0) await this.transact(pieces, []);
      return pieces.length > 0;
    };
    this.checkpointLastLap()
      .then(async () => {
        while (await this.inTurn(removeSome));
      })
      .catch(this.onFailure);
  }

  /** After a failed commit the files must stay as they are, or it could take effect after all. */
  async close(failed: boolean): Promise<void> {
    this.closing = true;
    // If this fails the WAL stays, and the next start takes its rows.
    if (this.wals.length > 0 && !failed) await this.removeWal().catch(() => {});
    await this.lastCheckpoint.catch(() => {});
    await this.lastTurn.catch(() => {});
    await this.closeWal();
    this.tables.guard.close();
    await this.db.close();
  }

  private get wal(): Wal | undefined {
    return this.wals[this.lap % this.wals.length];
  }

  private async closeWal(): Promise<void> {
    for (const wal of this.wals.splice(0)) await wal.close();
  }

  private async removeWal(): Promise<void> {
    await this.checkpointLastLap();
    await this.closeWal();
    await this.checkpoint();
    for (const name of WAL_NAMES) rmSync(join(this.folder, name), { force: true });
  }

  /** Returns nothing if the commit does not fit in this lap. */
  private append(commit: Commit): Promise<void> | undefined {
    const appended =
      commit.purges.length > 0 ? undefined : this.wal?.append(this.lap, commit.writes);
    if (appended) this.take(commit);
    return appended;
  }

  private take({ writes, onCheckpoint }: Commit): void {
    for (const [id, value] of writes) this.pending.set(id, value);
    writes.clear();
    this.onCheckpoint = onCheckpoint;
  }

  private async commitAfterLap(commit: Commit): Promise<void> {
    if (this.wals.length > 1) {
      await this.lastCheckpoint;
      this.lastLap = this.endLap();
      void this.checkpointLastLap();
      const appended = this.append(commit);
      if (appended) return appended;
      await this.lastCheckpoint;
    }
    this.take(commit);
    await this.checkpoint(commit.purges);
  }

  private endLap(): Writes {
    const { pending } = this;
    this.pending = new Map();
    this.lap++;
    this.wal?.rewind();
    return pending;
  }

  private mark(): [string, Uint8Array] {
    const { lap, wals } = this;
    const mark: Mark = [lap, wals[0]?.sectors ?? 0];
    if (wals.length > 1) mark[2] = wals.length;
    return [`${MARK_SPACE}\0`, pack(mark)];
  }

  /** Moves the current lap to LMDB in one transaction, as it must if the WAL lacks some of it. */
  private async checkpoint(purges: Piece[] = []): Promise<void> {
    const rows = [...this.endLap(), this.mark()];
    await this.inTurn(() => this.transact(purges, rows));
    this.onCheckpoint?.();
  }

  /** Starts that checkpoint if it is due. Resolves once none is under way. */
  private checkpointLastLap(): Promise<void> {
    const { lastLap, onCheckpoint } = this;
    if (!lastLap) return this.lastCheckpoint;
    this.lastLap = undefined;
    const [markId, mark] = this.mark();
    const move = async (): Promise<void> => {
      await nextTurn();
      // In order, so that few pages are written by more than one transaction.
      const ids = [...lastLap.keys()].sort().concat(markId);
      lastLap.set(markId, mark);
      while (ids.length > 0) {
        const rows = ids
          .splice(0, ROWS_PER_TRANSACTION)
          .map((id) => [id, lastLap.get(id)] as const);
        await this.inTurn(() => this.transact([], rows));
      }
      onCheckpoint?.();
    };
    this.lastCheckpoint = move();
    this.lastCheckpoint.catch(this.onFailure);
    return this.lastCheckpoint;
  }

  private inTurn<T>(write: () => Promise<T>): Promise<T> {
    const turn = this.lastTurn.then(write);
    this.lastTurn = turn;
    return turn;
  }

  private async transact(
    removals: Piece[],
    rows: (readonly [id: string, value: Uint8Array | undefined])[],
  ): Promise<void> {
    const { db, tables } = this;
    // All that can throw comes first, because LMDB commits the part of a batch before a throw.
    const pieces = [...removals];
    const encodeTableRow = tables.encoder();
    await inSlices(rows, ([id, value]) => {
      if (isTableRow(id)) pieces.push(...encodeTableRow(id, value));
      else pieces.push(...encodeRow(id, value, this.pieceCounts));
    });
    await inSlices(pieces, ({ key, value }) => tables.guard.check(key, value ? 'put' : 'remove'));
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
    tables.guard.refresh();
    await finishCommit(join(this.folder, 'rows.mdb'));
  }
}

async function inSlices<T>(items: T[], step: (item: T) => void): Promise<void> {
  for (let done = 0; done < items.length;) {
    if (done > 0) await nextTurn();
    const deadline = performance.now() + SLICE_MS;
    do step(items[done++]!);
    while (done < items.length && (done % 32 > 0 || performance.now() < deadline));
  }
}

function takeMark(spaces: StoredSpace[]): Mark {
  if (spaces.at(-1)?.space !== MARK_SPACE) return [0, 0];
  const mark = spaces.pop()!.rows.get('');
  if (!mark) throw new Error('the row that names its WAL fails its checksum');
  return unpack<Mark>(mark);
}

function overlay(contents: Contents, writes: Writes): void {
  const byName = new Map(contents.spaces.map((stored) => [stored.space, stored]));
  for (const [id, value] of writes) {
    if (isTableRow(id)) {
      contents.tableWrites.set(id, value);
      continue;
    }
    const [space = '', key = ''] = id.split('\0');
    if (!byName.has(space)) byName.set(space, { space, rows: new Map(), damaged: false });
    const { rows } = byName.get(space)!;
    if (value) rows.set(key, value);
    else rows.delete(key);
  }
  contents.spaces = [...byName.values()].filter(({ rows, damaged }) => rows.size > 0 || damaged);
}
