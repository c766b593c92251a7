import type { ServerStats, TaskSummary, TypeTotals } from './status.js';

/** Adds up what the shards' leaders report. A shard without one that answers counts as empty. */
export function totalsByType(shards: TaskSummary[], stats: ServerStats[]): TypeTotals[] {
  const totals = new Map<string, TypeTotals>();
  for (const { type } of shards) {
    const total = totals.get(type) ?? { type, shards: 0, agents: 0, awake: 0 };
    total.shards++;
    totals.set(type, total);
  }
  for (const { type, agents, awake } of stats.flatMap(({ keyed = [] }) => keyed)) {
    const total = totals.get(type);
    if (!total) continue;
    total.agents += agents;
    total.awake += awake;
  }
  return [...totals.values()];
}
