/** What clients are told about agents and servers. */
import { Msg } from '../../agent/ledger/entry.js';
import { timerName } from '../../agent/turn/agent-context.js';
import { invariant } from '../../base/assert.js';
import type { ServerStatus, TaskDetails, TaskStatus, TaskSummary } from '../../client/status.js';
import type { Peers } from '../../membership/peers.js';
import type { Leader } from '../../replication/leader/leader.js';
import { isPeriodic, type Member, type View } from '../../replication/view/view.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from '../placement/placement.js';

const LISTED = 100;

export interface StatusParts {
  readonly views: ViewCache;
  readonly peers: Pick<Peers, 'state'>;
  readonly placement: Pick<Placer, 'loadOf'>;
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
      durable,
      types: types.map(([type]) => type),
      ...placement.loadOf(id),
    };
  });
}

export function statusOf(leader: Leader, blocked: string | undefined): TaskStatus {
  const { tracker, agent } = leader;
  const { ledger } = agent;
  const summary = summaryOf(tracker.view, (member) => tracker.isInSync(member));
  const strategy = tracker.view.goal.strategy.type;
  for (const server of tracker.joiners) {
    summary.replicants.push({ server, role: 'backup', strategy, inSync: false });
  }
  const [epoch = 0, index = 0, time = 0, cause] = ledger.rollback ?? [];
  return {
    ...summary,
    ...(ledger.criticality !== null && { criticality: ledger.criticality }),
    suspended: ledger.suspended,
    version: ledger.version,
    index: leader.committed,
    mailbox: ledger.mailbox.length,
    outbox: ledger.outbox.size,
    timers: ledger.timers.size,
    deadLetters: ledger.letters.size,
    senders: ledger.senders,
    ...(blocked && { blocked }),
    ...(cause && { rollback: { epoch, index, time, cause } }),
  };
}

export function detailsOf({ agent }: Leader): TaskDetails {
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
  };
}
