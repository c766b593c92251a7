import { randomUUID } from 'node:crypto';
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'lmdb';
import type { RowDatabase } from './rows.js';

const OPTIONS = {
  noSubdir: true,
  encoding: 'binary',
  keyEncoding: 'binary',
  // With it, a commit's promise resolves before the data is synced.
  overlappingSync: false,
  // With it, a failed commit rejects a promise that nobody can handle.
  eventTurnBatching: false,
  maxReaders: 16,
  permissionsMode: 0o600,
} as const;

const LOCK_FILE_BYTES = 4096;

/** Opens an LMDB file so that a commit, once it resolves, is synced. */
export function openDatabase(path: string): RowDatabase {
  if (!statSync(`${path}-lock`, { throwIfNoEntry: false })?.blocks) checkRoom(path);
  return open({ path, ...OPTIONS });
}

/**
 * LMDB makes its lock file sparse and maps it, which on a full disk ends in SIGBUS. The trial is
 * made with another file, since a second process may be setting up that one.
 */
function checkRoom(path: string): void {
  const trial = `${path}-${randomUUID()}`;
  try {
    writeFileSync(trial, Buffer.alloc(LOCK_FILE_BYTES));
  } finally {
    rmSync(trial, { force: true });
  }
}
