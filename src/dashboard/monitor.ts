/**
 * What the dashboard knows of the cluster.
 *
 * One set of polls serves every open page, and a page is answered from memory, so that it stays
 * live just when the cluster is not. The more agents there are, the less often they are listed,
 * which keeps a large cluster from being slowed by its own dashboard. With nobody looking, the
 * polls stop.
 */
import { systemClock } from '../base/clock.js';
import { Scope, sleep, within } from '../base/scope.js';
import type { DarxClient } from '../client/client.js';
import type { ServerStats, ServerStatus, TaskSummary } from '../client/status.js';
import { describeFailure } from '../mapping/failure.js';
import { StatusCache } from './status-cache.js';
import { HTTP_LIMITS } from '../http/limits.js';
import { Timeline } from './timeline.js';
import { Traffic } from './traffic.js';

const WATCHED_MS = 120_000;

export class Monitor {
  servers: ServerStatus[] = [];
  /** Sorted by name. */
  agents: TaskSummary[] = [];
  shards: TaskSummary[] = [];
  stats: ServerStats[] = [];
  readonly traffic = new Traffic();
  readonly timeline = new Timeline();
  readonly statusCache: StatusCache;
  private readonly clock = new Scope(systemClock);
  private readonly polls: Poll[];
  private watchedUntil = 0;

  constructor(client: DarxClient) {
    const byName = new Intl.Collator('en', { numeric: true }).compare;
    const poll = (restMs: () => number, ask: () => Promise<void>) =>
      new Poll(this.clock, restMs, ask, () => this.watchedUntil);
    this.statusCache = new StatusCache(client, this.clock);
    this.polls = [
      poll(
        () => 500,
        async () => {
          this.servers = await client.servers();
        },
      ),
      poll(
        () => 500 + (this.agents.length + this.shards.length) / 3,
        async () => {
          const [agents, shards] = await Promise.all([client.listTasks(), client.listShards()]);
          this.agents = agents.sort((a, b) => byName(a.name, b.name));
          this.shards = shards;
        },
      ),
      poll(
        () => 1000,
        async () => {
          const reports = (this.stats = await client.stats());
          this.traffic.add(this.clock.now(), reports);
          this.timeline.add(reports);
        },
      ),
    ];
  }

  /** Why what is known may be out of date. */
  get problem(): string | undefined {
    return this.polls.map((poll) => poll.problem).find(Boolean);
  }

  /** Keeps the polls going for a while. If they were at rest, waits briefly for first answers. */
  async watch(): Promise<void> {
    this.watchedUntil = this.clock.monotonic() + WATCHED_MS;
    await Promise.all(this.polls.map((poll) => poll.start()));
  }

  close(): void {
    this.clock.close();
  }
}

/** One question, asked again and again but never twice at a time. */
class Poll {
  /** Empty after an answer. */
  problem: string | undefined;
  private started: Promise<void> | undefined;

  constructor(
    private readonly clock: Scope,
    private readonly restMs: () => number,
    private readonly ask: () => Promise<void>,
    private readonly until: () => number,
  ) {}

  start(): Promise<void> {
    return (this.started ??= new Promise((waited) => void this.run(waited)));
  }

  private async run(waited: () => void): Promise<void> {
    while (this.clock.monotonic() < this.until()) {
      const asking = this.ask().then(
        () => (this.problem = ''),
        (error: unknown) => (this.problem = describeFailure(error).message),
      );
      if ((await within(this.clock, HTTP_LIMITS.lookMs, asking)) === undefined) {
        this.problem ||= 'The cluster is slow to answer, or out of reach.';
      }
      waited();
      await asking;
      await sleep(this.clock, this.restMs());
    }
    this.started = undefined;
  }
}
