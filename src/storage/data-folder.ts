/**
 * A data folder holds `format`, a line of text, and the rows in `rows.mdb` and `rows.wal`. The format
 * is written last, so a folder that has it and lacks its rows has lost them. Other files are locks.
 */
import { existsSync, mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import { openDatabase } from './database.js';
import { type FolderLock, lockFolder } from './folder-lock.js';
import { findFlaw } from './page-check.js';
import { RowFiles } from './row-files.js';
import type { Contents, RowDatabase } from './rows.js';
import { syncFile, syncFolder } from './sync.js';

/** Covers the layout of rows and all that servers and the name server keep in them. */
export const FORMAT_VERSION = 1;

export interface OpenFolder {
  files: RowFiles;
  lock: FolderLock;
  contents: Contents;
}

/** Makes the folder if need be, locks it and reads it. `folder` is absolute. */
export async function openFolder(folder: string): Promise<OpenFolder> {
  let lock: FolderLock | undefined;
  let db: RowDatabase | undefined;
  let files: RowFiles | undefined;
  try {
    const firstMade = mkdirSync(folder, { recursive: true, mode: 0o700 });
    // Before the lock too, since a folder of a newer format is not even ours to lock.
    checkFormat(folder);
    lock = await lockFolder(folder);
    const formatted = checkFormat(folder);
    const path = join(folder, 'rows.mdb');
    const hasRows = Boolean(statSync(path, { throwIfNoEntry: false })?.size);
    const flaw = hasRows ? findFlaw(path) : formatted && 'is missing or empty';
    if (flaw) throw damaged(folder, `rows.mdb ${flaw}`);
    db = openDatabase(path);
    const [read, contents] = readFolder(folder, db);
    files = read;
    if (!formatted) finishCreation(folder, path, firstMade);
    await files.startWal();
    return { files, lock, contents };
  } catch (error) {
    await (files ? files.close(true) : db?.close());
    await lock?.release();
    throw error instanceof DarxError ? error : folderError(folder, 'open', error);
  }
}

function readFolder(folder: string, db: RowDatabase): [RowFiles, Contents] {
  try {
    return RowFiles.read(db, join(folder, 'rows.mdb'), join(folder, 'rows.wal'));
  } catch (error) {
    throw damaged(folder, messageOf(error), error);
  }
}

export function folderError(folder: string, action: 'open' | 'write to', cause: unknown) {
  // LMDB's own codes are negative; the others are the operating system's.
  const corrupt = Number((cause as { code?: unknown }).code) < 0;
  if (corrupt && action === 'open') return damaged(folder, messageOf(cause), cause);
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

/** Returns whether the folder has a format yet. */
function checkFormat(folder: string): boolean {
  const path = join(folder, 'format');
  if (!existsSync(path)) return false;
  const version = /^darx ([1-9]\d*)\r?\n/.exec(readFileSync(path, 'latin1'))?.[1];
  if (version === undefined) throw damaged(folder, 'the file "format" names no version');
  if (Number(version) === FORMAT_VERSION) return true;
  throw new DarxError(
    'INCOMPATIBLE',
    `The data folder ${folder} has format ${version}, and this darx reads only format ${FORMAT_VERSION}. Use the newer darx that wrote it.`,
  );
}

function finishCreation(folder: string, rowsPath: string, firstMade: string | undefined): void {
  const draft = join(folder, 'format.new');
  writeFileSync(draft, `darx ${FORMAT_VERSION}\n`, { flush: true });
  syncFile(rowsPath);
  syncFolder(folder);
  renameSync(draft, join(folder, 'format'));
  syncFolder(folder);
  // A new folder lasts only once the folder above it is synced.
  for (let made = folder; firstMade && made.length >= firstMade.length; made = dirname(made)) {
    syncFolder(dirname(made));
  }
}
