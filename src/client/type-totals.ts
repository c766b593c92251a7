import type { ServerStats, TaskSummary, TypeTotals } from './status.js';

/** Adds up what the shards' leaders report. */
export function totalsByType(shards: TaskSummary[], stats: ServerStats[]): TypeTotals[] {
  const totals = new Map<string, TypeTotals>();
  for (const { type } of shards) {
    const total = totals.get(type) ?? { type, shards: 0, uncounted: 0, agents: 0, awake: 0 };
    total.shards++;
    total.uncounted++;
    totals.set(type, total);
  }
  for (const { type, shards: led, agents, awake } of stats.flatMap(({ keyed = [] }) => keyed)) {
    const total = totals.get(type);
    if (!total) continue;
    total.uncounted = Math.max(0, total.uncounted - led);
    total.agents += agents;
    total.awake += awake;
  }
  return [...totals.values()];
}
