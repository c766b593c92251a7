import { rmSync, writeFileSync } from 'node:fs';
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
  // LMDB would make this file sparse and map it, which on a full disk ends in SIGBUS.
  try {
    writeFileSync(`${path}-lock`, Buffer.alloc(LOCK_FILE_BYTES), { flag: 'wx', mode: 0o600 });
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ENOSPC' || code === 'EDQUOT') rmSync(`${path}-lock`, { force: true });
    if (code !== 'EEXIST') throw error;
  }
  return open({ path, ...OPTIONS });
}
