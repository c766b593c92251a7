/** A server's side of promotions, and what its shards know of named agents. */
import type { Agent } from '../../agent/agent.js';
import { keyedOptionsOf } from '../../agent/api/keyed-options.js';
import { chunksOf } from '../../agent/snapshot.js';
import { invariant } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import type { OwnGroups } from '../../replication/group-services.js';
import { goalOf, type View } from '../../replication/view/view.js';
import type { ShardMap } from '../names/shard-map.js';
import type { AgentStarter } from './agent-starter.js';
import { activateGroup, type DormantParts } from './dormant.js';

export interface OwnGroupsParts extends DormantParts {
  readonly shards: Pick<ShardMap, 'knowsNamesOf'>;
  readonly starter: Pick<AgentStarter, 'createGroup'>;
}

export function ownGroups(parts: OwnGroupsParts): OwnGroups {
  const { views, shards, starter } = parts;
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
    create,
    activate: async (name, life) => {
      await activateGroup(parts, name, life);
    },
  };
}
