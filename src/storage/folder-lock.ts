/**
 * One owner for each data folder. Node has no file locks, but LMDB has: each process that reads a
 * database holds a lock of the operating system, which ends with the process however it dies, and
 * which a later process with the same pid does not inherit. So the owner of a folder is whoever is
 * the only reader of an empty database in it.
 */
import { rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ABORT } from 'lmdb';
import { DarxError } from '../base/errors.js';
import { openDatabase } from './database.js';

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
  if (heldHere.has(identity)) throw inUse(folder, process.pid);
  heldHere.add(identity);
  try {
    const unlock = await becomeOnlyReader(folder);
    return { release: () => unlock().finally(() => heldHere.delete(identity)) };
  } catch (error) {
    heldHere.delete(identity);
    throw error;
  }
}

async function becomeOnlyReader(folder: string): Promise<() => Promise<void>> {
  const path = join(folder, 'owner.mdb');
  // The readers are listed in a file beside this one. This one holds nothing, and a new one cannot
  // be damaged.
  rmSync(path, { force: true });
  const db = openDatabase(path);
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

function inUse(folder: string, pid: number): DarxError {
  const owner = pid === process.pid ? `this process (${pid})` : `process ${pid}`;
  return new DarxError(
    'CONFLICT',
    `The data folder ${folder} is in use by ${owner}. Give each server and name server a folder of its own.`,
  );
}
