/**
 * Prometheus metrics. Servers count for themselves, so a scrape only translates their totals. No
 * label names an agent: the number of series must not grow with the number of agents.
 */
import { AggregatorRegistry, collectDefaultMetrics, Registry } from 'prom-client';
import { EVENT_KINDS } from '../base/event-kinds.js';
import type { DarxClient } from '../client/client.js';
import type { KeyedStats, ServerStats, ServerStatus } from '../client/status.js';
import { look } from './look.js';

interface Sample {
  metricName?: string;
  labels: Record<string, string | number>;
  value: number;
}

/** A series must exist at zero, or `increase()` misses the first event of its kind. */
const NO_EVENTS = Object.fromEntries(EVENT_KINDS.map((kind) => [kind, 0]));

/** One for the process, since its collectors cannot be stopped. */
let processRegistry: Registry | undefined;

/** The metrics of one server, and of the Node.js process that it runs in. */
export async function serverMetrics(stats: ServerStats): Promise<string> {
  if (!processRegistry) collectDefaultMetrics({ register: (processRegistry = new Registry()) });
  return Registry.merge([
    AggregatorRegistry.aggregate([ofStats(stats)]),
    processRegistry,
  ]).metrics();
}

/** The metrics of every server that answers, and which servers are up. */
export async function clusterMetrics(client: DarxClient): Promise<string> {
  const [servers, stats] = await look(
    'The cluster',
    Promise.all([client.servers(), client.stats()]),
  );
  return AggregatorRegistry.aggregate([...servers.map(ofStatus), ...stats.map(ofStats)]).metrics();
}

function metricsOf(server: string) {
  return (type: string, name: string, help: string, samples: number | Sample[]) => ({
    name: `darx_${name}`,
    type,
    help,
    aggregator: 'first',
    values: (typeof samples === 'number' ? [{ labels: {}, value: samples }] : samples).map(
      (sample) => ({ ...sample, labels: { server, ...sample.labels } }),
    ),
  });
}

function ofStatus({ id, up, draining }: ServerStatus): object[] {
  const metric = metricsOf(id);
  return [
    metric('gauge', 'server_up', 'Whether the server is up.', Number(up)),
    metric('gauge', 'server_draining', 'Whether the server is being emptied.', Number(draining)),
  ];
}

function ofStats(stats: ServerStats): object[] {
  const metric = metricsOf(stats.server);
  const events = Object.entries({ ...NO_EVENTS, ...stats.eventCounts }).map(([kind, value]) => ({
    labels: { kind },
    value,
  }));
  const byType = (field: Exclude<keyof KeyedStats, 'type'>): Sample[] =>
    (stats.keyed ?? []).map((one) => ({ labels: { type: one.type }, value: one[field] }));
  return [
    metric('gauge', 'uptime_seconds', 'Time since the server started.', stats.uptimeMs / 1000),
    metric('gauge', 'leaders', 'Groups that the server leads, shards included.', stats.leaders),
    metric('gauge', 'replicants', 'Replicants on the server, leaders included.', stats.replicants),
    metric(
      'gauge',
      'heap_nearly_full',
      'Whether it takes no new agents.',
      Number(!!stats.nearlyFull),
    ),
    metric('counter', 'turns_total', 'Turns run as leader.', stats.turns),
    metric('counter', 'failed_turns_total', 'Turns whose handler threw.', stats.failedTurns),
    metric('counter', 'duplicates_total', 'Retries that were not run again.', stats.duplicates),
    metric('counter', 'events_total', 'Suspicions, takeovers, heals and the like.', events),
    metric('gauge', 'keyed_agents', 'Agents in the shards that it leads.', byType('agents')),
    metric('gauge', 'keyed_agents_awake', 'Those of them in memory.', byType('awake')),
    metric('counter', 'wakes_total', 'Keyed agents built from their rows.', byType('wakes')),
    metric('counter', 'sleeps_total', 'Keyed agents that went to sleep.', byType('sleeps')),
    metric('counter', 'promotions_total', 'Moves to a group of its own.', byType('promotions')),
    metric(
      'histogram',
      'commit_latency_seconds',
      "Time from an entry's making to its commit, sampled once a batch.",
      histogram('darx_commit_latency_seconds', stats.commitLatency),
    ),
  ];
}

function histogram(name: string, { boundsMs, counts, sumMs }: ServerStats['commitLatency']) {
  let total = 0;
  const buckets = counts.map((count, i): Sample => {
    const boundMs = boundsMs[i];
    const le = boundMs === undefined ? '+Inf' : Number((boundMs / 1000).toPrecision(12));
    return { metricName: `${name}_bucket`, labels: { le }, value: (total += count) };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels: {}, value: sumMs / 1000 },
    { metricName: `${name}_count`, labels: {}, value: total },
  ];
}
