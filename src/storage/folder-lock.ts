/**
 * One owner for each data folder. Node has no file locks, but LMDB has: each process that reads a
 * database holds a lock of the operating system, which ends with the process however it dies, and
 * which a later process with the same pid does not inherit. So the owner of a folder is whoever is
 * the only reader of an empty database in it.
 */
import { existsSync, fstatSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ABORT } from 'lmdb';
import { DarxError } from '../base/errors.js';
import { openDatabase } from './database.js';
import type { RowDatabase } from './rows.js';

const OPEN_ATTEMPTS = 4;

export interface FolderLock {
  release(): Promise<void>;
}

/** The operating system's locks do not keep a process from itself, so this does. */
const heldHere = ((globalThis as Record<symbol, Set<string> | undefined>)[
  Symbol.for('darx.heldFolders')
] ??= new Set());

/** Rejects with CONFLICT if the folder has an owner. */
export async function lockFolder(folder: string): Promise<FolderLock> {
  const { dev, ino } = statSync(folder, { bigint: true });
  const identity = `${dev}:${ino}`;
  if (heldHere.has(identity) || isOpenHere(join(folder, 'owner.mdb-lock')))
    throw inUse(folder, process.pid);
  heldHere.add(identity);
  try {
    const unlock = await becomeOnlyReader(folder);
    return { release: () => unlock().finally(() => heldHere.delete(identity)) };
  } catch (error) {
    heldHere.delete(identity);
    throw error;
  }
}

/**
 * Finds an owner on another thread, which has its own `heldHere`. The file must not be opened for
 * that: a process that closes a file loses all its locks on it.
 */
function isOpenHere(path: string): boolean {
  const file = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (!file || !existsSync('/dev/fd')) return false;
  return readdirSync('/dev/fd').some((descriptor) => {
    try {
      const { dev, ino } = fstatSync(Number(descriptor), { bigint: true });
      return dev === file.dev && ino === file.ino;
    } catch {
      // It was closed since the listing.
      return false;
    }
  });
}

async function becomeOnlyReader(folder: string): Promise<() => Promise<void>> {
  const db = openAfresh(join(folder, 'owner.mdb'));
  let reader: { done(): void } | undefined;
  const unlock = async (): Promise<void> => {
    reader?.done();
    await db.close();
  };
  try {
    // Write transactions exclude each other, so of two that start together exactly one wins.
    db.transactionSync(() => {
      db.readerCheck();
      const owner = /^\s*(\d+) /m.exec(db.readerList());
      if (owner) throw inUse(folder, Number(owner[1]));
      reader = db.useReadTransaction();
      return ABORT;
    });
    return unlock;
  } catch (error) {
    await unlock();
    throw error;
  }
}

/** The readers are listed in a file beside this one. This one is empty, and a new one is sound. */
function openAfresh(path: string): RowDatabase {
  for (let attempt = 1; ; attempt++) {
    try {
      removeUnlessOpen(path);
      return openDatabase(path);
    } catch (error) {
      // A process that starts at the same moment may have removed the file in between.
      if (attempt === OPEN_ATTEMPTS) throw error;
    }
  }
}

/** Windows keeps a file that LMDB has open. That one is sound, and its readers name the owner. */
function removeUnlessOpen(path: string): void {
  try {
    rmSync(path, { force: true });
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code !== 'EBUSY' && code !== 'EPERM') throw error;
  }
}

function inUse(folder: string, pid: number): DarxError {
  const owner = pid === process.pid ? `this process (${pid})` : `process ${pid}`;
  return new DarxError(
    'CONFLICT',
    `The data folder ${folder} is in use by ${owner}. Give each server and name server a folder of its own.`,
  );
}
