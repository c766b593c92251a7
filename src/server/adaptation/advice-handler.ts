/** A server's side of adaptation: it meters the agents that it leads, and acts on advice. */
import type { Env } from '../../base/env.js';
import { DarxError } from '../../base/errors.js';
import { within, type Scope } from '../../base/scope.js';
import type { Peers } from '../../membership/peers.js';
import type { GroupServices } from '../../replication/group-services.js';
import type { Group } from '../../replication/group.js';
import { handOver, isReady, successors } from '../../replication/takeover/handover.js';
import { AgentRunner } from '../../replication/runner/agent-runner.js';
import type { Leader } from '../../replication/leader/leader.js';
import { ask } from '../../replication/peer-protocol.js';
import { memberAt, type View } from '../../replication/view/view.js';
import type { GroupTable } from '../group-table.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from '../placement/placement.js';
import type { FailureLog } from '../placement/failure-log.js';
import { Meter } from './meter.js';
import { LEAST_GAP } from '../placement/move-planner.js';
import type { Advice, Basis, ManagerRequests, Move, Reading, LoadReport } from './protocol.js';

const SUCCESSOR_WAIT_MS = 1000;

export interface AdviceParts {
  readonly id: string;
  readonly env: Env;
  readonly scope: Scope;
  readonly views: Pick<ViewCache, 'nextChange'>;
  readonly peers: Pick<Peers, 'link'>;
  readonly placement: Placer;
  readonly groups: Pick<GroupTable, 'get'>;
  readonly services: GroupServices;
}

export class AdviceHandler {
  private readonly meters = new WeakMap<Leader, Meter>();

  constructor(
    private readonly parts: AdviceParts,
    private readonly intervalMs: number,
    /** The views of the adaptive agents, by gid. */
    private readonly agents: ReadonlyMap<string, View>,
    private readonly failures: FailureLog,
  ) {}

  count(leader: Leader, sender: string, messages: number): void {
    let meter = this.meters.get(leader);
    if (!meter) {
      meter = new Meter(this.intervalMs, this.parts.scope.monotonic());
      this.meters.set(leader, meter);
    }
    meter.count(sender, messages);
  }

  survey({ others, failures }: ManagerRequests['survey'][0]): LoadReport {
    const { groups, placement, scope } = this.parts;
    const readings: [string, Reading][] = [];
    placement.noteFailures(failures);
    for (const gid of [...this.agents.keys(), ...others]) {
      const leader = groups.get(gid)?.leader;
      if (!leader) continue;
      const { goal } = leader.tracker.view;
      const declared =
        leader.runner instanceof AgentRunner ? leader.runner.agent.ledger.criticality : null;
      const meter = this.meters.get(leader);
      if (!meter && declared === (goal.declared ? goal.criticality : null)) continue;
      const load = meter?.read(scope.monotonic()) ?? { messagesPerSecond: 0, dependants: [] };
      readings.push([gid, { declared, ...load }]);
      if (meter?.idle) this.meters.delete(leader);
    }
    return { readings, failures: this.failures.counts() };
  }

  async advise(advice: Advice): Promise<boolean> {
    const leader = this.groupAt(advice)?.leader;
    if (!leader?.reconfiguration.goal.adaptive) return false;
    const { reconfiguration, tracker } = leader;
    const { members, goal } = tracker.view;
    // The manager of a minority sees few servers, and would shrink a quorum until that is enough.
    const heard = members.filter((member) => !tracker.isUnreachable(member)).length;
    if (goal.strategy.type === 'quorum' && 2 * heard <= members.length) return false;
    const advised = { ...reconfiguration.goal, ...advice.goal };
    const refusal = this.parts.placement.refusalOf(tracker.view.type, advised);
    if (refusal) {
      this.parts.env.log.warn(`Agent "${tracker.view.name}" keeps its policy. ${refusal.message}`);
      return false;
    }
    reconfiguration.aimAt(advised);
    return succeeds(reconfiguration.until(() => true));
  }

  async move(move: Move): Promise<boolean> {
    const { id, placement } = this.parts;
    const { from, to, why } = move;
    const group = this.groupAt(move);
    const leader = group?.leader;
    if (!leader || leader.reconfiguration.busy || leader.reconfiguration.move) return false;
    // A manager that has lost the name service does not see its own moves, and would never stop.
    if (why === 'leaders' || why === 'replicants') {
      if (placement.loadOf(from)[why] - placement.loadOf(to)[why] < LEAST_GAP) return false;
    }
    if (from === id && leader.runner.busy) return false;
    try {
      if (!memberAt(leader.tracker.view, to) && !(await this.build(leader, move))) return false;
      return from !== id || (await this.handOver(group, leader, to));
    } finally {
      leader.reconfiguration.move = undefined;
      leader.changed();
    }
  }

  /** The group, if this server leads it under just that view, and no change of its goal waits. */
  private groupAt({ gid, revision }: Basis): Group | undefined {
    const group = this.parts.groups.get(gid);
    if (!group?.leader) return undefined;
    const { tracker, reconfiguration } = group.leader;
    const current =
      tracker.view.revision === revision && reconfiguration.goal === tracker.view.goal;
    return current && !reconfiguration.ending ? group : undefined;
  }

  private build({ reconfiguration, tracker }: Leader, move: Move): Promise<boolean> {
    const { to } = move;
    reconfiguration.move = move;
    const built = reconfiguration.until((view) => {
      if (memberAt(view, to)) return true;
      const able = this.parts.placement.welcomes(to, view.type) && !tracker.feeds.get(to)?.lagging;
      if (able && reconfiguration.move === move) return false;
      throw new DarxError('UNAVAILABLE', 'The move is off.');
    });
    return succeeds(built);
  }

  /** Only between turns: nobody has asked for this, so it must cut none short. */
  private async handOver(group: Group, leader: Leader, to: string): Promise<boolean> {
    const { parts } = this;
    const { name, epoch } = leader.tracker.view;
    const checks = [
      this.isHeardByAll(leader.tracker.view, to),
      isReady(parts.services, leader, to),
    ];
    if ((await Promise.all(checks)).includes(false)) return false;
    const free = !leader.stopped && !leader.runner.busy && !leader.reconfiguration.goal.leaderPin;
    if (!free || !successors(parts.services, leader).includes(to)) return false;
    if (!(await succeeds(handOver(parts.services, leader, to)))) return false;
    if (group.view?.epoch === epoch) await parts.views.nextChange(name, SUCCESSOR_WAIT_MS);
    return true;
  }

  /** A member that cannot hear the new leader would depose it, and the move would come again. */
  private async isHeardByAll({ gid, members }: View, leader: string): Promise<boolean> {
    const { id, peers, scope } = this.parts;
    const polls = members.map(async ({ server }) => {
      if (server === id || server === leader) return true;
      const link = peers.link(server);
      const answer = link && within(scope, SUCCESSOR_WAIT_MS, ask(link, 'poll', { gid, leader }));
      return (await answer?.catch(() => undefined))?.hearsLeader;
    });
    return (await Promise.all(polls)).every(Boolean);
  }
}

function succeeds(work: Promise<void>): Promise<boolean> {
  return work.then(
    () => true,
    () => false,
  );
}
