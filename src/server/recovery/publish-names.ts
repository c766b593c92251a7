/** Puts rebuilt records into a name service that has no cluster. */
import { DarxError } from '../../base/errors.js';
import type { NameRecord, NameService } from '../../naming/name-service.js';
import { NameTable } from '../../naming/name-table.js';
import type { Store } from '../../storage/store.js';
import {
  AGENT_PREFIX,
  CLUSTER_KEY,
  LAST_RUN_PREFIX,
  TOMBSTONE_PREFIX,
} from '../names/name-keys.js';
import type { Rebuilt } from './rebuild-names.js';

/** It can be repeated after a failure, since the cluster's id is written last. */
export async function publish(names: NameService, { records }: Rebuilt): Promise<void> {
  // Unlike a watch, this says so if the service is out of reach.
  if (await names.get(CLUSTER_KEY)) throw occupied();
  const held = await new Promise<NameRecord[]>((reset) => names.watch({ reset, change() {} }));
  const swap = async (key: string, expected: number, value?: Uint8Array): Promise<void> => {
    if (!(await names.swap(key, expected, value)).swapped) throw occupied();
  };
  if (held.some(({ key }) => key === CLUSTER_KEY)) throw occupied();
  const leftovers = held.filter(({ key }) => isRebuilt(key));
  await Promise.all(leftovers.map(({ key, revision }) => swap(key, revision)));
  for (const part of [records.slice(0, -1), records.slice(-1)]) {
    await Promise.all(part.map(([key, value]) => swap(key, 0, value)));
  }
}

/** The same for the store of a built-in name server that is not running, in one commit. */
export async function publishToStore(store: Store, { records }: Rebuilt): Promise<void> {
  const table = new NameTable(store);
  if (table.get(CLUSTER_KEY)) throw occupied();
  for (const [key] of table.all()) if (isRebuilt(key)) table.set(key, null);
  for (const [key, value] of records) table.set(key, value);
  await new Promise<void>((resolve, reject) => {
    store.onFailure = reject;
    store.afterSync(resolve);
  });
}

function isRebuilt(key: string): boolean {
  return [AGENT_PREFIX, LAST_RUN_PREFIX, TOMBSTONE_PREFIX].some((prefix) => key.startsWith(prefix));
}

function occupied(): DarxError {
  return new DarxError(
    'CONFLICT',
    'The name service already holds a cluster. Rebuild into an empty one: a new folder, or another etcd prefix.',
  );
}
