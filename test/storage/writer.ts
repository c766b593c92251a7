/**
 * Writes a numbered row to two spaces in each turn of the event loop, and prints each number that
 * is synced. It goes on until it is killed, or a little past a failure.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { DarxError } from '../../src/base/errors.js';
import { openDiskStore } from '../../src/storage/disk-store.js';

const [folder, rowBytes] = process.argv.slice(2);
const report = ({ code, message }: DarxError): void => console.log(`${code} ${message}`);
// The test holds the other end, so this process cannot outlive it.
process.stdin
  .on('end', () => process.exit(1))
  .resume()
  .unref();

const store = await openDiskStore(folder!).catch(report);
if (store) {
  let [synced, end] = [0, Infinity];
  store.onFailure = (error) => {
    report(error);
    end = serial + 20;
  };
  let serial = 0;
  for (; serial < end; await nextTurn()) {
    if (serial > synced + 8 && end === Infinity) continue;
    const mine = serial++;
    for (const space of ['left', 'right'])
      store.put(space, `${mine}`, Buffer.alloc(Number(rowBytes)));
    store.afterSync(() => console.log(`${(synced = mine)}`));
  }
  await store.close();
}
