/** The first replicants of a new agent, which get its snapshot in one request. */
import { notifyBackup } from '../../agent/state-machine.js';
import { invariant } from '../../base/assert.js';
import type { Env } from '../../base/env.js';
import { within } from '../../base/scope.js';
import type { Peers } from '../../membership/peers.js';
import type { GroupTable } from '../group-table.js';
import type { Placer } from '../placement/placement.js';

export interface InstallParts {
  readonly id: string;
  readonly env: Env;
  readonly peers: Pick<Peers, 'link'>;
  readonly placement: Placer;
}

export interface InitialSnapshot {
  gid: string;
  name: string;
  type: string;
  chunks: Uint8Array[];
}

/** A larger agent starts on its leader alone, and its group is built by state transfer. */
const LARGEST_INSTALLED_BYTES = 32 * 1024 * 1024;

/** Resolves with the backups that hold it, which are fewer than wanted if too few servers answer. */
export async function installBackups(
  parts: InstallParts,
  snapshot: InitialSnapshot,
  replicas: number,
  preferred: readonly string[] = [],
): Promise<{ server: string; rid: string }[]> {
  const { id, placement, peers, env } = parts;
  const { name, type, chunks } = snapshot;
  const bytes = sizeOf(chunks);
  if (bytes > LARGEST_INSTALLED_BYTES) return [];
  const backups: { server: string; rid: string }[] = [];
  const failed: string[] = [];
  while (backups.length + 1 < replicas) {
    const having = [id, ...backups.map(({ server }) => server)];
    const chosen: string[] = [];
    while (having.length + chosen.length < replicas) {
      const taken = [...having, ...chosen];
      const free = (one: string): boolean =>
        !taken.includes(one) && !failed.includes(one) && placement.welcomes(one, type);
      const next = preferred.find(free) ?? placement.choose({ name, type }, taken, failed);
      if (next === undefined) break;
      placement.plan(next, 'replicants');
      chosen.push(next);
    }
    if (chosen.length === 0) break;

    const asked = chosen.map((server) => {
      const link = peers.link(server);
      invariant(link, 'a server that placement chooses is up');
      const answer = link.request<string>('install', snapshot, bytes);
      return within(env.clock, env.limits.lagMs, answer).catch(() => undefined);
    });
    (await Promise.all(asked)).forEach((rid, i) =>
      rid === undefined ? failed.push(chosen[i]!) : backups.push({ server: chosen[i]!, rid }),
    );
  }
  return backups;
}

/** Resolves with the id of the new replicant. */
export async function install(
  { groups }: { readonly groups: GroupTable },
  snapshot: InitialSnapshot,
): Promise<string> {
  const { replicant } = groups.create(snapshot);
  notifyBackup(replicant.whole);
  await replicant.synced();
  return replicant.rid;
}

function sizeOf(chunks: Uint8Array[]): number {
  return chunks.reduce((sum, chunk) => sum + chunk.length, 0);
}
