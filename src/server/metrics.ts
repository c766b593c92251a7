import type { Counters, KeyedCounters } from '../agent/executor/leader-services.js';
import { isShardName } from '../agent/shard/shard-name.js';
import type { Env } from '../base/env.js';
import { Queue } from '../base/queue.js';
import type { ClusterEvent, KeyedStats, ServerStats } from '../client/status.js';
import type { Group } from '../replication/group.js';
import { ShardRunner } from '../replication/runner/shard-runner.js';
import { censusOf } from './clients/status.js';
import type { Load } from './placement/placement.js';

const LATENCY_BOUNDS_MS = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500];
const KEPT_EVENTS = 200;
/** When a server with many agents fails, each kind of event is logged this often a second. */
const LINES_PER_SECOND = 20;
/** Even one keyed agent brings many shards, and a restart does the same to them all. */
const ROUTINE_SHARD_LINES_PER_SECOND = 1;

const LEVELS: Partial<Record<ClusterEvent['kind'], 'error' | 'warn' | 'debug'>> = {
  suspect: 'warn',
  divergence: 'warn',
  rollback: 'warn',
  'dead-letter': 'warn',
  damage: 'error',
  transfer: 'debug',
};

/** A server's counters and recent events. */
export class Metrics implements Counters {
  turns = 0;
  failedTurns = 0;
  duplicates = 0;
  nearlyFull = false;
  private readonly startedAt: number;
  private readonly latency = { counts: [...LATENCY_BOUNDS_MS, 0].map(() => 0), sumMs: 0 };
  private readonly eventCounts: ServerStats['eventCounts'] = {};
  private readonly events = new Queue<ClusterEvent>();
  private readonly logged = new Map<string, { second: number; lines: number }>();
  private readonly types = new Map<string, KeyedCounters>();
  private lastEvent = 0;

  constructor(
    private readonly env: Env,
    private readonly server: string,
    readonly run: string,
    private readonly groups: () => Iterable<Group>,
  ) {
    this.startedAt = env.clock.monotonic();
  }

  ofType(type: string): KeyedCounters {
    const counters = this.types.get(type) ?? { wakes: 0, sleeps: 0, promotions: 0 };
    this.types.set(type, counters);
    return counters;
  }

  observeCommit(ms: number): void {
    let bucket = 0;
    while (ms > LATENCY_BOUNDS_MS[bucket]!) bucket++;
    this.latency.counts[bucket]!++;
    this.latency.sumMs += ms;
  }

  note(kind: ClusterEvent['kind'], agent: string | undefined, message: string): void {
    const { server, env } = this;
    const event = { serial: ++this.lastEvent, time: env.clock.now(), server, kind, message };
    this.eventCounts[kind] = (this.eventCounts[kind] ?? 0) + 1;
    this.events.push(agent === undefined ? event : { ...event, agent });
    if (this.events.length > KEPT_EVENTS) this.events.shift();
    this.log(kind, agent, message);
  }

  private log(kind: ClusterEvent['kind'], agent: string | undefined, message: string): void {
    const { log, clock } = this.env;
    const level = LEVELS[kind] ?? 'info';
    const routine = level === 'info' && agent !== undefined && isShardName(agent);
    const events = routine ? `${kind} events of shards` : `${kind} events`;
    const most = routine ? ROUTINE_SHARD_LINES_PER_SECOND : LINES_PER_SECOND;
    const second = Math.floor(clock.monotonic() / 1000);
    let logged = this.logged.get(events);
    if (logged?.second !== second) this.logged.set(events, (logged = { second, lines: 0 }));
    if (++logged.lines <= most || kind === 'rollback' || kind === 'damage') {
      log[level](message);
      return;
    }
    if (logged.lines === most + 1) {
      log[level](`Further ${events} in this second are logged only at the level debug.`);
    }
    log.debug(message);
  }

  stats({ leaders, replicants }: Load): ServerStats {
    const { server, run, turns, failedTurns, duplicates, latency } = this;
    return {
      server,
      run,
      leaders,
      replicants,
      turns,
      failedTurns,
      duplicates,
      nearlyFull: this.nearlyFull,
      uptimeMs: this.env.clock.monotonic() - this.startedAt,
      commitLatency: {
        boundsMs: [...LATENCY_BOUNDS_MS],
        counts: [...latency.counts],
        sumMs: latency.sumMs,
      },
      eventCounts: { ...this.eventCounts },
      keyed: this.keyedStats(),
      events: this.events.toArray(),
    };
  }

  private keyedStats(): KeyedStats[] {
    const stats = new Map<string, KeyedStats>();
    const blank = (type: string) => ({
      type,
      shards: 0,
      agents: 0,
      awake: 0,
      ...this.ofType(type),
    });
    for (const type of this.types.keys()) stats.set(type, blank(type));
    for (const { leader } of this.groups()) {
      if (!(leader?.runner instanceof ShardRunner)) continue;
      const { type } = leader.replicant;
      const ofType = stats.get(type) ?? blank(type);
      stats.set(type, ofType);
      const { total, awake } = censusOf(leader.runner);
      ofType.shards++;
      ofType.agents += total;
      ofType.awake += awake;
    }
    return [...stats.values()];
  }
}
