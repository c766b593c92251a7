/**
 * A data folder holds `format`, a line of text, and the rows in `rows.mdb` and `rows.wal`. The format
 * is written last, so a folder that has it and lacks its rows has lost them. `suspect` is left
 * by a run that met a broken page. Other files are locks.
 */
import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { openDatabase } from './database.js';
import { type FolderLock, lockFolder } from './folder-lock.js';
import { findFlaw, Flaw } from './page-check.js';
import { RowFiles } from './row-files.js';
import type { Contents, RowDatabase } from './rows.js';
import { syncFile, syncFolder } from './sync.js';
import { TableRows } from './table-rows.js';

/** Covers the layout of rows and all that servers and the name server keep in them. */
export const FORMAT_VERSION = 2;
/** A folder has this format until a table is written to, so that an older darx can still open it. */
const FORMAT_WITHOUT_TABLES = 1;
/** A file with tables is checked on demand if it is larger than this. */
const CHECKED_WHOLE_BYTES = 2 ** 20;

export interface OpenFolder {
  files: RowFiles;
  lock: FolderLock;
  contents: Contents;
  hasTables: boolean;
}

/** Makes the folder if need be, locks it and reads it. `folder` is absolute. */
export async function openFolder(folder: string): Promise<OpenFolder> {
  let lock: FolderLock | undefined;
  let db: RowDatabase | undefined;
  let tables: TableRows | undefined;
  let files: RowFiles | undefined;
  try {
    const firstMade = mkdirSync(folder, { recursive: true, mode: 0o700 });
    // Before the lock too, since a folder of a newer format is not even ours to lock.
    checkFormat(folder);
    lock = await lockFolder(folder);
    const format = checkFormat(folder);
    const hasTables = format === FORMAT_VERSION;
    const path = join(folder, 'rows.mdb');
    const suspect = join(folder, 'suspect');
    const bytes = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    const whole = !hasTables || bytes <= CHECKED_WHOLE_BYTES || existsSync(suspect);
    const flaw = bytes > 0 ? findFlaw(path, whole) : format && 'is missing or empty';
    if (flaw) throw new Flaw(flaw);
    db = openDatabase(path);
    tables = new TableRows(db, path, hasTables);
    if (hasTables && whole) tables.guard.scrub(Infinity);
    const [read, contents] = readFolder(folder, db, tables);
    files = read;
    if (!format) finishCreation(folder, path, firstMade);
    await files.start(hasTables);
    rmSync(suspect, { force: true });
    return { files, lock, contents, hasTables };
  } catch (error) {
    if (!files) tables?.guard.close();
    await (files ? files.close(true) : db?.close());
    await lock?.release();
    throw error instanceof DarxError ? error : folderError(folder, 'open', error);
  }
}

function readFolder(folder: string, db: RowDatabase, tables: TableRows): [RowFiles, Contents] {
  try {
    return RowFiles.read(folder, db, tables);
  } catch (error) {
    throw error instanceof Flaw ? error : damaged(folder, messageOf(error), error);
  }
}

/** Must come before the first row of a table reaches any file. No commit may be under way. */
export async function allowTables(folder: string, files: RowFiles): Promise<void> {
  writeFormat(folder, FORMAT_VERSION);
  await files.replaceWal(true);
}

/** Makes the next start check every page, and so refuse the folder rather than fail again. */
export function markSuspect(folder: string): void {
  try {
    writeFileSync(join(folder, 'suspect'), '');
  } catch {
    // The next run then meets the page as this one did.
  }
}

export function folderError(folder: string, action: 'open' | 'read' | 'write to', cause: unknown) {
  if (cause instanceof Flaw) return damaged(folder, `rows.mdb ${cause.message}`, cause);
  // LMDB's own codes are negative; the others are the operating system's.
  const corrupt = Number((cause as { code?: unknown }).code) < 0;
  if (corrupt && action !== 'write to') return damaged(folder, messageOf(cause), cause);
  const wayOut = corrupt
    ? 'It may be damaged: move it away, and start with an empty one.'
    : 'Check that its disk has room, and that this user may write to it.';
  return new DarxError(
    'STORAGE_FAILED',
    `Cannot ${action} the data folder ${folder}: ${messageOf(cause)}. ${wayOut}`,
    { cause },
  );
}

function damaged(folder: string, why: string, cause?: unknown): DarxError {
  return new DarxError(
    'STORAGE_DAMAGED',
    `The data folder ${folder} is damaged: ${why}. Move it away and start again: a server gets its replicants back from the others, and a name server's names can be rebuilt from the servers.`,
    { cause },
  );
}

/** Returns the folder's format, if it has one yet. */
function checkFormat(folder: string): number | undefined {
  const path = join(folder, 'format');
  if (!existsSync(path)) return undefined;
  const version = /^darx ([1-9]\d*)\r?\n/.exec(readFileSync(path, 'latin1'))?.[1];
  if (version === undefined) throw damaged(folder, 'the file "format" names no version');
  if (Number(version) <= FORMAT_VERSION) return Number(version);
  throw new DarxError(
    'INCOMPATIBLE',
    `The data folder ${folder} has format ${version}, and this darx reads only formats up to ${FORMAT_VERSION}. Use the newer darx that wrote it.`,
  );
}

function writeFormat(folder: string, version: number): void {
  const draft = join(folder, 'format.new');
  writeFileSync(draft, `darx ${version}\n`, { flush: true });
  syncFolder(folder);
  renameSync(draft, join(folder, 'format'));
  syncFolder(folder);
}

function finishCreation(folder: string, rowsPath: string, firstMade: string | undefined): void {
  syncFile(rowsPath);
  writeFormat(folder, FORMAT_WITHOUT_TABLES);
  // A new folder lasts only once the folder above it is synced.
  for (let made = folder; firstMade && made.length >= firstMade.length; made = dirname(made)) {
    syncFolder(dirname(made));
  }
}
