/**
 * Writes a numbered row to two spaces in each turn of the event loop, and prints each number that
 * is synced. It goes on until it is killed, or a little past a failure. With `tables` it writes
 * to two tables, notes the number in a space, and goes on from the number that it finds there.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { DarxError } from '../../src/base/errors.js';
import { openDiskStore } from '../../src/storage/disk-store.js';

const [folder, rowBytes, into] = process.argv.slice(2);
const report = ({ code, message }: DarxError): void => console.log(`${code} ${message}`);
// The test holds the other end, so this process cannot outlive it.
process.stdin
  .on('end', () => process.exit(1))
  .resume()
  .unref();

const store = await openDiskStore(folder!).catch(report);
if (store) {
  const last = [...store.load()].find(({ space }) => space === 'turns')?.rows.get('last');
  let serial = last ? Number(Buffer.from(last).toString()) + 1 : 0;
  let [synced, end] = [serial, Infinity];
  store.onFailure = (error) => {
    report(error);
    end = serial + 20;
  };
  for (; serial < end; await nextTurn()) {
    if (serial > synced + 8 && end === Infinity) continue;
    const mine = serial++;
    for (const name of ['left', 'right']) {
      const row = Buffer.alloc(Number(rowBytes));
      if (into === 'tables') store.table(name).put(`${mine}`, row);
      else store.put(name, `${mine}`, row);
    }
    if (into === 'tables') store.put('turns', 'last', Buffer.from(`${mine}`));
    store.afterSync(() => console.log(`${(synced = mine)}`));
  }
  await store.close();
}
