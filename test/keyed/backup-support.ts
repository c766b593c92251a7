/** Backups in memory, for stories in the simulator. */
import { backUp } from '../../src/client/backup/backup.js';
import { restore } from '../../src/client/backup/restore.js';

export async function take({ router }, options?) {
  const parts = [];
  const write = async (bytes) => void parts.push(bytes);
  const result = await backUp(router, { write }, options);
  return { ...result, file: Buffer.concat(parts) };
}

export function put({ router }, file, options?) {
  const read = async (at, length) => file.subarray(at, at + length);
  return restore(router, { name: 'b', size: file.length, read }, options);
}
