/** What clients are told about agents and servers. */
import type { Agent } from '../../agent/agent.js';
import { Msg } from '../../agent/ledger/entry.js';
import { timerName } from '../../agent/turn/agent-context.js';
import { invariant } from '../../base/assert.js';
import type { ServerStatus, TaskDetails, TaskStatus, TaskSummary } from '../../client/status.js';
import type { Peers } from '../../membership/peers.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { Activation } from '../../replication/runner/runner.js';
import { ShardRunner } from '../../replication/runner/shard-runner.js';
import { isPeriodic, type Member, type View } from '../../replication/view/view.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from '../placement/placement.js';

const LISTED = 100;

export interface StatusParts {
  readonly views: ViewCache;
  readonly peers: Pick<Peers, 'state'>;
  readonly placement: Pick<Placer, 'loadOf' | 'isNearlyFull'>;
}

function summaryOf(view: View, inSync: (member: Member) => boolean): TaskSummary {
  const { name, type, epoch, leader, members, goal } = view;
  return {
    name,
    type,
    epoch,
    leader,
    replicants: members.map((member) => ({
      server: member.server,
      role: member.server === leader ? 'leader' : 'backup',
      strategy: member.strategy.type,
      ...(isPeriodic(member.strategy) && { updateEveryMs: member.strategy.updateEveryMs! }),
      ...(member.strategy.subclass && { subclass: member.strategy.subclass }),
      inSync: inSync(member),
    })),
    replicas: goal.replicas,
    minInSync: goal.minInSync,
    strategy: goal.adaptive ? 'adaptive' : goal.strategy.type,
    ...(goal.criticality !== null && { criticality: goal.criticality }),
    ...(goal.banned.length > 0 && { excluded: goal.banned }),
    reason: goal.reason,
  };
}

export function listTasks({ views, peers }: StatusParts, names: string[]): TaskSummary[] {
  const inSync = ({ server, strategy }: Member): boolean =>
    peers.state(server) === 'up' && !isPeriodic(strategy);
  return names.flatMap((name) => views.get(name) ?? []).map((view) => summaryOf(view, inSync));
}

export function listServers({ views, peers, placement }: StatusParts): ServerStatus[] {
  const byId = new Intl.Collator('en', { numeric: true }).compare;
  return [...views.servers.keys()].sort(byId).map((id) => {
    const { address, zone, draining, durable, types } = views.servers.get(id)!;
    return {
      id,
      address,
      ...(zone !== null && { zone }),
      up: peers.state(id) === 'up',
      draining,
      ...(placement.isNearlyFull(id) && { nearlyFull: true }),
      durable,
      types: types.map(([type]) => type),
      ...placement.loadOf(id),
    };
  });
}

export function statusOf(
  leader: Leader,
  subject: Activation | ShardRunner,
  blocked: string | undefined,
): TaskStatus {
  const { tracker } = leader;
  const summary = summaryOf(tracker.view, (member) => tracker.isInSync(member));
  const strategy = tracker.view.goal.strategy.type;
  for (const server of tracker.joiners) {
    summary.replicants.push({ server, role: 'backup', strategy, inSync: false });
  }
  const { ledger } = subject instanceof ShardRunner ? subject.shard : subject.agent;
  // A shard's rollback may have taken a former life of the key, of which this one knows nothing.
  const shard = leader.runner instanceof ShardRunner ? leader.runner.shard : undefined;
  const [epoch = 0, index = 0, time = 0, cause] = ledger.rollback ?? shard?.ledger.rollback ?? [];
  return {
    ...summary,
    ...(subject instanceof ShardRunner
      ? countsOfShard(subject)
      : countsOfAgent(subject, summary.name)),
    suspended: ledger.suspended,
    version: ledger.version,
    index: leader.committed,
    ...(blocked && { blocked }),
    ...(cause && { rollback: { epoch, index, time, cause } }),
  };
}

function countsOfAgent({ agent: { name, ledger } }: Activation, group: string) {
  return {
    ...(name !== group && { name, shard: group }),
    ...(ledger.criticality !== null && { criticality: ledger.criticality }),
    ...(ledger.labels && { labels: ledger.labels }),
    ...(ledger.record?.parked && { waiting: true }),
    mailbox: ledger.mailbox.length,
    outbox: ledger.outbox.size,
    timers: ledger.timers.size,
    deadLetters: ledger.letters.size,
    senders: ledger.senders,
  };
}

/** How many agents a shard has, and how many of them are in memory. */
export function censusOf(runner: ShardRunner): { total: number; awake: number } {
  let awake = 0;
  for (const { gone } of runner.activations()) if (!gone) awake++;
  return { total: runner.shard.ledger.header.agents, awake };
}

/** Messages and sends are those of the agents that are awake, and of any that are about to be. */
function countsOfShard(runner: ShardRunner) {
  const agents = censusOf(runner);
  const counts = { mailbox: 0, outbox: 0, timers: 0, deadLetters: 0, senders: 0, agents };
  for (const { agent } of runner.activations()) {
    const { mailbox, outbox, suspended, record } = agent.ledger;
    if (!suspended && !record?.parked) counts.mailbox += mailbox.length;
    counts.outbox += outbox.size;
  }
  if (runner.hasWorkAsleep) counts.mailbox ||= 1;
  return counts;
}

export function detailsOf({ agent }: Activation): TaskDetails {
  const { mailbox, timers } = agent.ledger;
  invariant(agent.type, 'a leader has the code of its agent');
  return {
    handlers: [...agent.type.handlers.keys()],
    mailbox: mailbox
      .all()
      .slice(0, LISTED)
      .map(({ message, attempts }) => ({ handler: message[Msg.handler], attempts })),
    timers: [...timers]
      .sort(([, [, , dueAt]], [, [, , otherDueAt]]) => dueAt - otherDueAt)
      .slice(0, LISTED)
      .map(([id, [handler, , dueAt, everyMs]]) => ({
        id: timerName(id),
        handler,
        dueAt,
        ...(everyMs > 0 && { everyMs }),
      })),
    ...turnOf(agent),
  };
}

function turnOf({ ledger, turn }: Agent): Pick<TaskDetails, 'turn'> {
  const { record, mailbox, currentJob } = ledger;
  if (!mailbox.first || !(turn ?? record)) return {};
  const { steps = [], results = [], cancelledBelow = 0, parked } = record ?? {};
  const answered = new Set(results.map(([step]) => step));
  const [signals, until = null] = parked ?? [];
  const listed = steps.map(([label], step) => ({
    number: step + 1,
    label,
    done: step < cancelledBelow || answered.has(step),
  }));
  return {
    turn: {
      handler: mailbox.first.message[Msg.handler],
      ...(currentJob && { job: currentJob.id }),
      steps: listed.slice(-LISTED),
      ...(signals && { waitsFor: { signals, ...(until !== null && { until }) } }),
    },
  };
}
