/** Opens LMDB files, and keeps LMDB's ways of failing from taking the process down. */
import { spawn } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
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

/** Reads every row, and then the list of free pages by way of a write that it takes back. */
const REHEARSAL = `
  const [lmdb, options] = process.argv.slice(1);
  const { open, ABORT } = require(lmdb);
  const db = open(JSON.parse(options));
  let previous = Buffer.alloc(0);
  for (const { key } of db.getRange()) {
    if (Buffer.compare(key, previous) <= 0) break;
    previous = Buffer.from(key);
  }
  db.transactionSync(() => (db.putSync(Buffer.from([0]), Buffer.alloc(1 << 20)), ABORT));
`;

/**
 * LMDB trusts its file, and a damaged or truncated one can crash whoever reads it. So a child
 * process reads it first. Resolves with the signal that ended the child, if one did. Any other
 * trouble is left for the real reading to report.
 */
export function rehearse(path: string): Promise<NodeJS.Signals | null> {
  const lmdb = createRequire(import.meta.url).resolve('lmdb');
  const child = spawn(
    process.execPath,
    ['-e', REHEARSAL, lmdb, JSON.stringify({ path, ...OPTIONS })],
    // Loaders, debuggers and extra certificates only slow the child down.
    {
      stdio: 'ignore',
      env: { ...process.env, NODE_OPTIONS: undefined, NODE_EXTRA_CA_CERTS: undefined },
    },
  );
  return new Promise((resolve) => {
    child.once('error', () => resolve(null));
    child.once('exit', (_, signal) => resolve(signal));
  });
}
