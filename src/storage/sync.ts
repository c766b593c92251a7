import { closeSync, fsyncSync, openSync } from 'node:fs';
import { open } from 'node:fs/promises';

export function syncFile(path: string, flags = 'r+'): void {
  const file = openSync(path, flags);
  try {
    fsyncSync(file);
  } finally {
    closeSync(file);
  }
}

/** Makes the folder's entries last. Windows cannot sync a folder. */
export function syncFolder(folder: string): void {
  if (process.platform !== 'win32') syncFile(folder, 'r');
}

/**
 * Makes LMDB's last commit to `path` outlast a power cut. LMDB ends a commit with an O_DSYNC write,
 * which on macOS stays in the drive's cache. Node's sync is F_FULLFSYNC there, and empties that.
 */
export async function finishCommit(path: string): Promise<void> {
  if (process.platform !== 'darwin') return;
  const file = await open(path, 'r+');
  try {
    await file.sync();
  } finally {
    await file.close();
  }
}
