/** The first replicants of a new agent, which get its snapshot in one request. */
import type { Agent } from '../../agent/agent.js';
import { SnapshotBuilder, SnapshotReader } from '../../agent/snapshot.js';
import { within } from '../../base/scope.js';
import type { ServerRuntime } from '../runtime.js';

export interface InitialSnapshot {
  gid: string;
  name: string;
  type: string;
  chunks: Uint8Array[];
}

/** A larger agent starts on its leader alone, and its group is built by state transfer. */
const LARGEST_INSTALLED_BYTES = 32 * 1024 * 1024;

export function snapshotOf(agent: Agent): Uint8Array[] {
  const reader = new SnapshotReader(agent);
  const chunks: Uint8Array[] = [];
  for (let chunk; (chunk = reader.next(agent.services.env.limits.chunkBytes));) chunks.push(chunk);
  return chunks;
}

/** Resolves with the backups that hold it, which are fewer than wanted if too few servers answer. */
export async function installBackups(
  runtime: ServerRuntime,
  snapshot: InitialSnapshot,
  replicas: number,
): Promise<{ server: string; rid: string }[]> {
  const { id, placement, peers, env } = runtime;
  const { name, type, chunks } = snapshot;
  const bytes = sizeOf(chunks);
  if (bytes > LARGEST_INSTALLED_BYTES) return [];
  const backups: { server: string; rid: string }[] = [];
  const failed: string[] = [];
  while (backups.length + 1 < replicas) {
    const having = [id, ...backups.map(({ server }) => server)];
    const chosen: string[] = [];
    for (let next; having.length + chosen.length < replicas; chosen.push(next)) {
      next = placement.choose({ name, type }, [...having, ...chosen], failed);
      if (next === undefined) break;
      placement.plan(next, 'replicants');
    }
    if (chosen.length === 0) break;

    const asked = chosen.map((server) => {
      const answer = peers.link(server)!.request<string>('install', snapshot, bytes);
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
  runtime: ServerRuntime,
  { gid, name, type, chunks }: InitialSnapshot,
): Promise<string> {
  const builder = new SnapshotBuilder(runtime, name, type);
  for (const chunk of chunks) builder.add(chunk);
  const { replicant } = runtime.groups.found(gid, builder.finish(), type, chunks);
  replicant.agent!.notify('backup');
  await replicant.synced();
  return replicant.rid;
}

function sizeOf(chunks: Uint8Array[]): number {
  return chunks.reduce((sum, chunk) => sum + chunk.length, 0);
}
