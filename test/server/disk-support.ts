/** Looks at simulated disks, as an operator's tools look at folders. */
import type { TestCluster } from 'darx/testing';
import { DEFAULT_LIMITS } from '../../src/base/limits.js';
import { silentLog } from '../../src/base/logger.js';
import { publishToStore } from '../../src/server/recovery/publish-names.js';
import { rebuild } from '../../src/server/recovery/rebuild-names.js';
import { surveyStore } from '../../src/server/recovery/folder-survey.js';
import type { Store } from '../../src/storage/store.js';
import type { SimulatedBackend } from '../../src/testing/simulation/backend.js';

export function storeOf(cluster: TestCluster, id: string): Store {
  return (cluster['processes'].backend as SimulatedBackend)['diskOf'](id).open();
}

/** The bytes that a server keeps for agents. */
export function bytesOn(cluster: TestCluster, id: string): number {
  return [...storeOf(cluster, id).load()]
    .filter(({ space }) => space !== 'server')
    .flatMap(({ rows }) => [...rows.values()])
    .reduce((sum, row) => sum + row.length, 0);
}

export async function crashAll(cluster: TestCluster, ids = cluster.servers): Promise<void> {
  await Promise.all(ids.map((id) => cluster.crash(id)));
}

export async function restartAll(cluster: TestCluster, ids = cluster.servers): Promise<void> {
  await Promise.all(ids.map((id) => cluster.restart(id)));
}

/** A copy of a server's disk as it is now. The server goes on. */
export async function copyOf(cluster: TestCluster, id: string) {
  await cluster.crash(id);
  const copy = await cluster.copyDisk(id);
  await cluster.restart(id);
  await cluster.settled();
  return copy;
}

export function survey(cluster: TestCluster, ids = cluster.servers) {
  const { clock, random } = cluster;
  const env = { clock, random, limits: DEFAULT_LIMITS, log: silentLog };
  return ids.map((id) => surveyStore(env, storeOf(cluster, id)));
}

/** Stops everything, and starts only a rebuilt name server. */
export async function rebuildNames(cluster: TestCluster, surveys?: ReturnType<typeof survey>) {
  await crashAll(cluster);
  await cluster.restart('names', { disk: 'wipe' });
  await cluster.crash('names');
  const rebuilt = rebuild(surveys ?? survey(cluster), cluster.random);
  await publishToStore(storeOf(cluster, 'names'), rebuilt);
  await cluster.restart('names');
  return rebuilt;
}
