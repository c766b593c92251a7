/** Looks at simulated disks, as an operator's tools look at folders. */
import type { TestCluster } from 'darx/testing';
import type { Store } from '../../src/storage/store.js';
import type { SimulatedBackend } from '../../src/testing/simulation/backend.js';

export function storeOf(cluster: TestCluster, id: string): Store {
  return (cluster['roster'].backend as SimulatedBackend)['diskOf'](id).open();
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
