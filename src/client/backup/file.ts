/** A backup's way to and from the file system. */
import { randomUUID } from 'node:crypto';
import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { isError, messageOf } from '../../base/assert.js';
import { invalid } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import type { Sink, Source } from './format.js';

/** The file appears whole and synced, or not at all. An earlier one stays until then. */
export async function writeFile<T>(path: string, fill: (sink: Sink) => Promise<T>): Promise<T> {
  const draft = `${checkPath(path)}.${randomUUID().slice(0, 8)}.partial`;
  try {
    const file = await open(draft, 'wx', 0o600);
    const write: Sink['write'] = async (bytes, position) => {
      for (let done = 0; done < bytes.length;) {
        done += (await file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
      }
    };
    const result = await fill({ write })
      .then((value) => file.sync().then(() => value))
      .finally(() => file.close());
    await rename(draft, path);
    await syncFolder(dirname(path));
    return result;
  } catch (error) {
    await rm(draft, { force: true }).catch(() => {});
    throw explain(error, `write the backup ${path}`, 'Check its folder, and that there is room.');
  }
}

export async function readFile<T>(path: string, use: (source: Source) => Promise<T>): Promise<T> {
  try {
    const file = await open(checkPath(path), 'r');
    const read: Source['read'] = async (position, length) => {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, position);
      return buffer.subarray(0, bytesRead);
    };
    return await file
      .stat()
      .then(({ size }) => use({ name: path, size, read }))
      .finally(() => file.close());
  } catch (error) {
    throw explain(error, `read the backup ${path}`, 'Check the path.');
  }
}

async function syncFolder(path: string): Promise<void> {
  // Windows cannot sync a folder.
  if (process.platform === 'win32') return;
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

function checkPath(path: string): string {
  if (typeof path === 'string' && path !== '') return path;
  throw invalid("A backup's file", 'a path', path);
}

/** What did not come from the operating system passes as it is. */
function explain(cause: unknown, action: string, wayOut: string): unknown {
  if (!(isError(cause) && 'syscall' in cause)) return cause;
  const text = `Cannot ${action}: ${messageOf(cause)}. ${wayOut}`;
  return new DarxError('STORAGE_FAILED', text, { cause });
}
