/**
 * The replication manager. Each round it surveys the leaders, assesses their adaptive agents, and
 * advises the changes that matter most. All that it needs is in the views and the survey, so any
 * server can take the job on at any time.
 */
import type { Clock } from '../../base/clock.js';
import type { Env } from '../../base/env.js';
import { sameStrategy, type View } from '../../replication/view/view.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from '../placement/placement.js';
import type { AdaptiveSettings } from './options.js';
import { assess, type Verdict } from './assessment.js';
import { agreedFailures } from '../placement/failure-log.js';
import { instruct, type AskServer, type FailureCounts, type Reading } from './protocol.js';

/** Each is a write to the name service, and perhaps a state transfer. */
const CHANGES_PER_ROUND = 200;
/** An agent may gain at once. It loses nothing for this many rounds after a change, or its start. */
const DWELL_ROUNDS = 3;
/** A smaller move of an observed criticality is not worth a write. */
const NOTABLE_CRITICALITY = 0.1;
const MOST_OTHERS = 1000;
const ANSWER_MS = 2000;

export interface ManagerParts {
  readonly env: Env;
  readonly views: Pick<ViewCache, 'servers'>;
  readonly placement: Placer;
}

export class Manager {
  private running = false;
  private round = 0;
  /** By gid, the round of the last change, or of the first sight under this leader. */
  private changes = new Map<string, { round: number; epoch: number }>();
  private others: string[] = [];
  private failures: FailureCounts = [];
  private lastFailure: string | undefined;

  constructor(
    private readonly parts: ManagerParts,
    private readonly clock: Clock,
    private readonly settings: AdaptiveSettings,
    /** The views of the adaptive agents, by gid. */
    private readonly agents: ReadonlyMap<string, View>,
    private readonly ask: AskServer,
  ) {}

  /** Runs rounds for as long as there are adaptive agents. */
  review(): void {
    if (this.running || this.agents.size === 0) return;
    this.running = true;
    this.clock.after(this.settings.intervalMs, async () => {
      await this.run();
      this.running = false;
      this.review();
    });
  }

  private async run(): Promise<void> {
    const { placement } = this.parts;
    const before = new Map(this.agents);
    const { answered, readings } = await this.survey();
    // An agent that is between leaders keeps what it has, and that counts against the budget.
    const views = [...this.agents.values()].filter(
      ({ gid, leader, epoch }) => answered.has(leader) && before.get(gid)?.epoch === epoch,
    );
    for (const { gid, goal } of this.agents.values()) {
      if (readings.has(gid) || !goal.declared) continue;
      readings.set(gid, { declared: goal.criticality, messagesPerSecond: 0, dependants: [] });
    }
    const { budget } = this.settings;
    const spare = (budget ?? Infinity) - replicasOf(this.agents.values());
    const rooms = new Map<string, number>();
    const verdicts = assess(this.settings, {
      views,
      readings,
      servers: answered.size,
      budget: budget && spare + replicasOf(views),
      room: (type) => rooms.get(type) ?? rooms.set(type, placement.hosts(type).length).get(type)!,
    });
    this.report(verdicts.find(({ failure }) => failure)?.failure);
    this.beginRound();
    await this.enact(verdicts.filter(isNews), spare);
  }

  private async survey(): Promise<{ answered: Set<string>; readings: Map<string, Reading> }> {
    const body = { others: this.others, failures: this.failures };
    const servers = [...this.parts.views.servers.keys()];
    const surveys = await Promise.all(servers.map((id) => this.ask(id, 'survey', body, ANSWER_MS)));
    const readings = new Map(surveys.flatMap((survey) => survey?.readings ?? []));
    const senders = [...readings.values()].flatMap(({ dependants }) => dependants);
    const others = new Set(senders.map(([gid]) => gid).filter((gid) => !this.agents.has(gid)));
    this.others = [...others].slice(0, MOST_OTHERS);
    this.failures = agreedFailures(
      new Map(servers.flatMap((id, i) => (surveys[i] ? [[id, surveys[i].failures]] : []))),
    );
    return { answered: new Set(servers.filter((_, i) => surveys[i])), readings };
  }

  /** A new leader has yet to see its agent's load, so that starts a dwell too. */
  private beginRound(): void {
    const old = this.changes;
    const round = ++this.round;
    this.changes = new Map();
    for (const { gid, epoch } of this.agents.values()) {
      const last = old.get(gid);
      this.changes.set(gid, last?.epoch === epoch ? last : { round, epoch });
    }
  }

  /** Replicants are taken before they are given, so that the budget holds throughout. */
  private async enact(verdicts: Verdict[], spare: number): Promise<void> {
    const rested = ({ view }: Verdict): boolean =>
      this.round - this.changes.get(view.gid)!.round >= DWELL_ROUNDS;
    verdicts.sort((a, b) => b.goal.criticality! - a.goal.criticality!);
    const losers = verdicts
      .filter((verdict) => gainOf(verdict) < 0 && rested(verdict))
      .slice(-CHANGES_PER_ROUND / 2);
    for (const verdict of await this.advise(losers)) spare -= gainOf(verdict);

    const gainers: Verdict[] = [];
    const rest: Verdict[] = [];
    for (const wanted of verdicts.filter((verdict) => gainOf(verdict) >= 0)) {
      const verdict = this.afford(wanted, spare);
      const { goal } = verdict.view;
      spare -= gainOf(verdict);
      if (gainOf(verdict) > 0) gainers.push(verdict);
      else if (!isNews(verdict)) continue;
      else if (rested(verdict) || verdict.goal.criticality! > (goal.criticality ?? -1)) {
        rest.push(verdict);
      }
    }
    await this.advise([...gainers, ...rest].slice(0, CHANGES_PER_ROUND - losers.length));
  }

  private afford(verdict: Verdict, spare: number): Verdict {
    const { view, goal } = verdict;
    const has = view.goal.replicas;
    const replicas = Math.max(has + Math.max(0, spare), this.settings.floor);
    if (replicas >= goal.replicas) return verdict;
    // The built-in policy wants a quorum only at the full number.
    const early = goal.strategy.type === 'quorum' && !this.settings.policy;
    const strategy = early ? view.goal.strategy : goal.strategy;
    const reason = `${goal.reason} For now the budget leaves it ${replicas}.`;
    return { view, goal: { ...goal, replicas, strategy, reason } };
  }

  /** Resolves with those that are stored. */
  private async advise(verdicts: Verdict[]): Promise<Set<Verdict>> {
    const stored = await instruct(
      verdicts.map((verdict) => [verdict.view.leader, verdict]),
      (server, batch) => {
        const advice = batch.map(({ view: { gid, revision }, goal }) => ({ gid, revision, goal }));
        return this.ask(server, 'advise', advice, ANSWER_MS);
      },
    );
    for (const { view } of stored) this.changes.get(view.gid)!.round = this.round;
    return stored;
  }

  private report(failure: string | undefined): void {
    if (failure && !this.lastFailure) this.parts.env.log.error(failure);
    this.lastFailure = failure;
  }
}

function replicasOf(views: Iterable<View>): number {
  let replicas = 0;
  for (const { goal } of views) replicas += goal.replicas;
  return replicas;
}

function gainOf({ view, goal }: Verdict): number {
  return goal.replicas - view.goal.replicas;
}

function isNews({ view: { goal: old }, goal }: Verdict): boolean {
  if (old.criticality === null || goal.replicas !== old.replicas) return true;
  const moved = Math.abs(goal.criticality! - old.criticality);
  const exact = goal.declared || goal.criticality === 0;
  return (
    (exact ? moved > 0 : moved >= NOTABLE_CRITICALITY) ||
    !sameStrategy(goal.strategy, old.strategy) ||
    gistOf(goal.reason) !== gistOf(old.reason)
  );
}

/** The figures in a reason change all the time. */
function gistOf(reason: string): string {
  return reason.replace(/[\d.]+/g, '');
}
