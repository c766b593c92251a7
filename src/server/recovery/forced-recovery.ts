/** What an operator can do for an agent that cannot recover by itself. */
import { isShardName, shardName, typeOfShard } from '../../agent/shard/shard-name.js';
import type { ShardStarter } from '../lifecycle/shard-starter.js';
import { missingShard, type ShardMap } from '../names/shard-map.js';
import { DarxError } from '../../base/errors.js';
import type { Peers } from '../../membership/peers.js';
import { comparePositions } from '../../replication/view/view.js';
import type { GroupTable } from '../group-table.js';
import type { Locator } from '../names/locator.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Diagnostics } from './diagnostics.js';

export interface RecoveryParts {
  readonly id: string;
  readonly views: ViewCache;
  readonly peers: Pick<Peers, 'link'>;
  readonly groups: Pick<GroupTable, 'get'>;
  readonly locator: Pick<Locator, 'fetch'>;
  readonly diagnostics: Diagnostics;
  readonly shards: ShardMap;
  readonly shardStarter: Pick<ShardStarter, 'startShard'>;
}

/** Has the best copy that can be reached lead, whatever it lacks. */
export async function acceptLoss(parts: RecoveryParts, name: string): Promise<void> {
  const { views, peers, id } = parts;
  const view = await parts.locator.fetch(name);
  if (!(await parts.diagnostics.diagnose(view))) {
    const text = `Agent "${name}" has an up-to-date replicant, so there is no loss to accept.`;
    throw new DarxError('CONFLICT', text);
  }
  const asked = [...views.servers.keys()].map(async (server) => {
    const answer = await parts.diagnostics.poll(view, server);
    if (answer.kind !== 'copy') return [];
    const { position, unfit } = answer.report;
    return position && !unfit ? [{ server, position }] : [];
  });
  const copies = (await Promise.all(asked)).flat();
  const [best] = copies.sort((a, b) => comparePositions(b.position, a.position));
  if (!best) {
    const text = `No server that is up has a usable copy of agent "${name}". Terminate it, and restore it from a backup.`;
    throw new DarxError('AGENT_LOST', text);
  }
  if (best.server === id) return forceTakeover(parts, view.gid, view.revision);
  const link = peers.link(best.server);
  if (!link) throw new DarxError('UNAVAILABLE', `Server ${best.server} is out of reach.`);
  await link.request('seize', { gid: view.gid, revision: view.revision });
}

/** The choice holds for that revision of the view only: a later one may have lost nothing. */
export async function forceTakeover(
  parts: Pick<RecoveryParts, 'groups'>,
  gid: string,
  revision: number,
): Promise<void> {
  const group = parts.groups.get(gid);
  if (group?.view?.revision === revision) {
    // The leader of a quorum that has lost its majority starts a new view like any other copy.
    group.leader?.stepDown();
    await group.takeOver('accept-loss');
  }
  if (!group?.leader) throw new DarxError('UNAVAILABLE', 'The chosen copy could not take over.');
}

/**
 * Frees the name of an agent that is lost, or with `force` of one that no server can migrate. A shard
 * that is lost is replaced by an empty one.
 */
export async function forceDelete(
  parts: RecoveryParts,
  name: string,
  force: boolean,
): Promise<void> {
  const { views, shards, shardStarter } = parts;
  const view = await views.fetch(name);
  const home = view || isShardName(name) ? undefined : await shards.fetch(name);
  if (home) throw missingShard(home.name);
  if (view) {
    const code = (await parts.diagnostics.diagnose(view))?.code;
    const lost = code === 'AGENT_LOST' || (force && code === 'MIGRATION_FAILED' && !view.range);
    if (!lost || (await views.swap(view, null, () => false)).kind !== 'removed')
      throw new DarxError('UNAVAILABLE', `Agent "${name}" may not be lost after all.`);
  }
  if (!isShardName(name)) return;
  const type = typeOfShard(name);
  const ranges = shards.rangesOf(type);
  const range = view?.range ?? ranges.find(([from]) => shardName(type, from) === name);
  if (range) await shardStarter.startShard(type, range);
}
