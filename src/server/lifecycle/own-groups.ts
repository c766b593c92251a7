/** A server's side of promotions, and what its shards know of named agents. */
import type { Agent } from '../../agent/agent.js';
import { keyedOptionsOf } from '../../agent/api/keyed-options.js';
import { splitName } from '../../agent/api/keys.js';
import { latestSentAt } from '../../agent/shard/tombstone.js';
import { chunksOf } from '../../agent/snapshot.js';
import { invariant } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import type { Router } from '../../client/router.js';
import type { OwnGroups } from '../../replication/group-services.js';
import { goalOf, type View } from '../../replication/view/view.js';
import type { ShardMap } from '../names/shard-map.js';
import type { AgentStarter } from './agent-starter.js';
import { activateGroup, type DormantParts } from './dormant.js';

export interface OwnGroupsParts extends DormantParts {
  readonly shards: Pick<ShardMap, 'knowsNamesOf' | 'fetch'>;
  readonly router: Pick<Router, 'askLeader' | 'persist'>;
  readonly starter: Pick<AgentStarter, 'createGroup'>;
}

export function ownGroups(parts: OwnGroupsParts): OwnGroups {
  const { views, shards, starter, router } = parts;
  const create = async (agent: Agent, shard: View, asOf: number): Promise<void> => {
    const { name, type, ledger } = agent;
    invariant(type, 'only a server with the code leads');
    if (!(await views.fetch(name))) {
      const goal = goalOf(keyedOptionsOf(type).policy);
      if (!goal.adaptive) goal.reason = 'As its class says.';
      const servers = shard.members.map(({ server }) => server);
      const group = { name, type: type.name, chunks: chunksOf(agent), goal, agent };
      await starter.createGroup(group, { asOf, dormant: true, promotedFrom: servers });
    }
    if ((await views.fetch(name))?.life !== ledger.life)
      throw new DarxError('UNAVAILABLE', `Another group has the name "${name}".`);
  };
  return {
    get revision() {
      return views.revision;
    },
    knowsNamesOf: (type) => shards.knowsNamesOf(type),
    holds: (name) => views.isTaken(name),
    isFree: (name) => views.release(name),
    dormantKeys: (type) =>
      [...views.views.values()].flatMap(({ name, dormant }) => {
        const parts = dormant ? splitName(name) : undefined;
        return parts?.type === type ? [parts.key] : [];
      }),
    create,
    bequeath: async ({ name, key, ledger }, wanted) => {
      const persistence = { patienceMs: Infinity, wanted };
      const shard = await router.persist(() => shards.fetch(name), persistence);
      const body = { key, sentAt: latestSentAt(ledger.image()) };
      if (shard) await router.askLeader(shard.name, 'bequeath', body, persistence);
    },
    activate: async (name, life) => {
      await activateGroup(parts, name, life);
    },
  };
}
