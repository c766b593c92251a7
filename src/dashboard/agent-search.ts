import { isShardName } from '../agent/shard/shard-name.js';
import type { TaskSummary } from '../client/status.js';
import type { AgentPage } from './page/model.js';

const PAGE_SIZE = 20;

interface Search {
  /** Words that must each occur in the name, the type, the strategy or the leader's id. */
  text: string;
  degradedOnly: boolean;
  /** From 0. A page past the end gives the last page. */
  page: number;
}

/** Searches and pages here, so that what the browser does is the same for any number of agents. */
export function pageOfAgents(agents: TaskSummary[], down: Set<string>, search: Search): AgentPage {
  const words = search.text.toLowerCase().split(/\s+/).filter(Boolean);
  const degraded = agents.filter((agent) => troubleOf(agent, down));
  const matching = (search.degradedOnly ? degraded : agents).filter((agent) => {
    const text = `${agent.name} ${agent.type} ${agent.strategy} ${agent.leader}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  const page = Math.max(0, Math.min(search.page, Math.ceil(matching.length / PAGE_SIZE) - 1));
  return {
    rows: matching.slice(page * PAGE_SIZE, (page + 1) * PAGE_SIZE).map((agent) => ({
      ...agent,
      trouble: troubleOf(agent, down),
      isShard: isShardName(agent.name),
    })),
    page,
    pageSize: PAGE_SIZE,
    matching: matching.length,
    total: agents.length,
    shards: agents.filter(({ name }) => isShardName(name)).length,
    degraded: degraded.length,
  };
}

export function troubleOf({ leader, replicants, replicas }: TaskSummary, down: Set<string>) {
  if (down.has(leader)) return 'leader down';
  const sound = replicants.filter(
    (one) => !down.has(one.server) && (one.inSync || one.updateEveryMs !== undefined),
  ).length;
  return sound < replicas ? `${sound} of ${replicas}` : undefined;
}
