/** A server's entry into a cluster, and changes to servers' records. */
import { hasCode, messageOf, invariant } from '../../base/assert.js';
import type { Env } from '../../base/env.js';
import { DarxError } from '../../base/errors.js';
import { pack, unpack } from '../../base/pack.js';
import { randomId } from '../../base/random.js';
import { backoffMs, sleep } from '../../base/scope.js';
import type { NameService } from '../../naming/name-service.js';
import { decodeView } from '../../replication/view/view-format.js';
import type { Store } from '../../storage/store.js';
import { whereIs, type StoredData } from './stored-data.js';
import {
  AGENT_PREFIX,
  CLUSTER_KEY,
  LAST_RUN_PREFIX,
  isReservation,
  LOST_NAMES,
  SERVER_PREFIX,
  STALE,
  type ServerRecord,
} from '../names/name-keys.js';

/** Repeats `work` while the name service is out of reach, since servers start in any order. */
export async function patiently<T>(env: Env, work: () => Promise<T>): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await work();
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE')) throw error;
      if (attempt % 20 === 1) env.log.warn(`Waiting for the name service: ${messageOf(error)}`);
      await sleep(env.clock, backoffMs(attempt, 10, 250));
    }
  }
}

/** The cluster's id, which the first server makes up. Throws if the store is from elsewhere. */
export async function clusterOf(
  env: Env,
  names: NameService,
  id: string,
  store: Store,
  { identity, replicants }: StoredData,
): Promise<string> {
  const refuse = (why: string): DarxError => new DarxError('CONFLICT', `${whereIs(store)} ${why}`);
  if (identity && identity.id !== id) {
    throw refuse(
      `belongs to server ${identity.id}. Start it under that id, or give ${id} its own.`,
    );
  }
  let record = await names.get(CLUSTER_KEY);
  if (!record && (identity || replicants.length > 0))
    throw refuse(`is from a cluster. ${LOST_NAMES}`);
  record ??= (await names.swap(CLUSTER_KEY, 0, Buffer.from(randomId(env.random)))).record;
  invariant(record, 'a swap that creates a key finds or leaves a record');
  const cluster = Buffer.from(record.value).toString();
  if (cluster === STALE) throw new DarxError('CONFLICT', LOST_NAMES);
  if (identity && identity.cluster !== cluster) {
    const lastRun = await names.get(LAST_RUN_PREFIX + id);
    if (lastRun && Buffer.from(lastRun.value).toString() === identity.run) return cluster;
    throw refuse(
      familyOf(identity.cluster) === familyOf(cluster)
        ? 'does not match this name service: one of them is from before `darx rebuild-names`. Check --names, or use an empty folder.'
        : 'is from another cluster than this name service. Check --names, or use an empty folder.',
    );
  }
  if (!identity && replicants.length > 0) {
    // Its identity is damaged. A group that this cluster knows proves where it is from.
    for (const { gid, storage } of replicants) {
      const view = await names.get(AGENT_PREFIX + storage.meta.name);
      if (view && !isReservation(view.value) && decodeView(view.value, 0).gid === gid)
        return cluster;
    }
    const text = `${whereIs(store)} is damaged, and nothing shows that it is from this cluster. Use an empty folder.`;
    throw new DarxError('STORAGE_DAMAGED', text);
  }
  return cluster;
}

/** What a cluster's ids have in common, through all rebuilds of its names. */
export function familyOf(cluster: string): string {
  return cluster.split('.')[0]!;
}

export async function readServer(
  names: NameService,
  id: string,
): Promise<ServerRecord | undefined> {
  const record = await names.get(SERVER_PREFIX + id);
  return record && unpack<ServerRecord>(record.value);
}

/** Replaces a server's record with what `change` makes of it, or removes it. */
export async function updateServer(
  names: NameService,
  id: string,
  change: (record: ServerRecord | undefined) => ServerRecord | undefined,
): Promise<void> {
  const key = SERVER_PREFIX + id;
  for (let record = await names.get(key); ;) {
    const next = change(record && unpack<ServerRecord>(record.value));
    const result = await names.swap(key, record?.revision ?? 0, next && pack(next));
    if (result.swapped) return;
    record = result.record;
  }
}
