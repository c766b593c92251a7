/** Changes of policy by hand, on the leader: each becomes a new goal, or is refused with the reason. */
import { specOf } from '../../agent/api/strategy-spec.js';
import { checkCount } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import { FIXED_LIMITS } from '../../base/limits.js';
import { suggest } from '../../base/suggest.js';
import type { Change } from '../../client/protocol.js';
import type { Peers } from '../../membership/peers.js';
import type { GroupServices } from '../../replication/group-services.js';
import type { Leader } from '../../replication/leader/leader.js';
import { handOver, isReady, objectionTo, successors } from '../../replication/takeover/handover.js';
import {
  isPeriodic,
  memberAt,
  sameStrategy,
  strategyAt,
  type Goal,
  type View,
} from '../../replication/view/view.js';
import { moved } from '../clients/read-barrier.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from './placement.js';

export interface PolicyChangeParts {
  readonly id: string;
  readonly views: ViewCache;
  readonly peers: Pick<Peers, 'state'>;
  readonly placement: Placer;
  readonly services: GroupServices;
}

/** Resolves once the view shows the change. After a handover it rejects, to be asked of the successor. */
export async function changePolicy(
  parts: PolicyChangeParts,
  leader: Leader,
  id: string,
  change: Change,
): Promise<void> {
  const { reconfiguration, tracker } = leader;
  const server = 'server' in change ? change.server : null;
  if (server !== null) checkKnown(parts.views, server);
  if (reconfiguration.goal.change !== id) {
    const goal = new Planner(parts, tracker.view, reconfiguration.goal).after(change);
    const refusal = parts.placement.refusalOf(tracker.view.type, goal);
    if (refusal) throw refusal;
    const successor = successorFor(parts, leader, change);
    if (successor !== undefined) {
      if (!(await isReady(parts.services, leader, successor))) {
        const text = `${successor} cannot take agent "${leader.replicant.name}" over: it does not reach the name service.`;
        throw new DarxError('UNAVAILABLE', text);
      }
      await handOver(parts.services, leader, successor);
      throw moved();
    }
    reconfiguration.aimAt({ ...goal, change: id });
  }
  await reconfiguration.until((view) => {
    // A later change has taken this one's place.
    if (view.goal.change !== id) return true;
    if (isReached(parts, view, change)) return true;
    if (change.kind !== 'add' || parts.placement.welcomes(change.server, view.type)) return false;
    const text = `Server ${change.server} is out of reach. It gets its replicant of "${view.name}" when it is back.`;
    throw new DarxError('UNAVAILABLE', text);
  });
}

export function checkKnown(views: ViewCache, server: string): void {
  if (views.servers.has(server)) return;
  const ids = [...views.servers.keys()];
  const hint = suggest(server, ids) || ` There are: ${ids.join(', ')}.`;
  throw new DarxError('UNKNOWN_SERVER', `There is no server "${server}".${hint}`);
}

function successorFor(
  parts: PolicyChangeParts,
  leader: Leader,
  change: Change,
): string | undefined {
  const { name } = leader.replicant;
  if (change.kind === 'lead' && change.server !== parts.id) {
    const objection = objectionTo(parts.services, leader, change.server);
    if (!objection) return change.server;
    throw new DarxError(
      objection.passing ? 'UNAVAILABLE' : 'CONFLICT',
      `${change.server} cannot lead "${name}": ${objection.why}.`,
    );
  }
  if (change.kind !== 'remove' || change.server !== parts.id) return undefined;
  const successor = parts.placement.chooseLeader(name, successors(parts.services, leader));
  if (successor !== undefined) return successor;
  throw new DarxError(
    'CONFLICT',
    `No other replicant of "${name}" can take over from ${parts.id} now.`,
  );
}

function isReached({ placement, peers }: PolicyChangeParts, view: View, change: Change): boolean {
  const { members, goal, leader, type } = view;
  if (change.kind === 'add') return memberAt(view, change.server) !== undefined;
  if (change.kind === 'remove') return memberAt(view, change.server) === undefined;
  if (change.kind === 'replicas') {
    const room = placement.hosts(type).filter(({ id }) => !goal.banned.includes(id)).length;
    return members.length <= goal.replicas && members.length >= Math.min(goal.replicas, room);
  }
  return members.every(
    ({ server, strategy }) =>
      peers.state(server) !== 'up' || sameStrategy(strategy, strategyAt(goal, server, leader)),
  );
}

class Planner {
  constructor(
    private readonly parts: PolicyChangeParts,
    private readonly view: View,
    private readonly goal: Goal,
  ) {}

  after(change: Change): Goal {
    const next = { ...this.goal, ...this.changed(change) };
    // The leader is in sync whatever its pin says, but the lead can move, so it gets no credit.
    const periodic = next.pins.filter(([, strategy]) => isPeriodic(strategy ?? next.strategy));
    const places = isPeriodic(next.strategy) ? next.pins.length : next.replicas;
    const inSync = Math.max(1, places - periodic.length);
    if (inSync < next.minInSync)
      this.refuse(`that leaves ${inSync} in sync, and minInSync is ${next.minInSync}`);
    if (change.kind === 'lead')
      return { ...next, reason: next.adaptive ? next.reason : 'Set by hand.' };
    const adaptive = change.kind === 'strategy' && change.strategy === 'adaptive';
    return {
      ...next,
      adaptive,
      criticality: null,
      declared: false,
      reason: adaptive ? 'Adaptive, and not assessed yet.' : 'Set by hand.',
    };
  }

  private changed(change: Change): Partial<Goal> {
    const { view, goal } = this;
    const { placement, views } = this.parts;
    const server = ('server' in change && change.server) || '';
    const pins = goal.pins.filter(([pinned]) => pinned !== server);
    const banned = goal.banned.filter((other) => other !== server);
    // An earlier addition counts from when it was asked for, or this one would take its place.
    const coming = pins.filter(([id]) => !memberAt(view, id) && placement.welcomes(id, view.type));
    const size = Math.min(view.members.length + coming.length, goal.replicas);
    const able = [...views.servers.keys()].filter((id) => placement.versionAt(id, view.type) > 0);
    const allowed = able.filter((id) => !banned.includes(id)).length;
    switch (change.kind) {
      case 'add': {
        if (memberAt(view, server)) this.refuse(`it already has a replicant on ${server}`);
        if (placement.versionAt(server, view.type) === 0)
          this.refuse(`${server} has no code for ${view.type}`);
        if (!placement.welcomes(server, view.type)) this.refuse(`${server} is down or leaving`);
        const replicas = checkCount(
          'replicas',
          Math.max(goal.replicas, size + 1),
          1,
          FIXED_LIMITS.replicas,
        );
        return {
          replicas,
          banned,
          pins: [...pins, [server, change.strategy && specOf(change.strategy)]],
        };
      }
      case 'remove':
        this.needMember(server);
        if (view.members.length === 1)
          this.refuse('that is its last replicant. Terminate it instead');
        return {
          // Not from the members that it has now, or a failure at this moment would shrink it twice.
          replicas: Math.max(1, Math.min(goal.replicas, allowed) - 1),
          pins,
          banned: [...banned, server],
          leaderPin: goal.leaderPin === server ? null : goal.leaderPin,
        };
      case 'lead':
        return { leaderPin: server };
      case 'replicas': {
        const replicas = checkCount('replicas', change.replicas, 1, FIXED_LIMITS.replicas);
        if (replicas > able.length)
          this.refuse(`only ${able.length} servers have the code for ${view.type}`);
        const short = allowed < replicas;
        const own = pins.filter(([pinned]) => pinned === view.leader);
        const kept = [...own, ...pins.filter((pin) => !own.includes(pin)).slice(0, replicas - 1)];
        return { replicas, pins: kept, banned: short ? [] : banned };
      }
      case 'strategy':
        if (change.strategy === 'adaptive') {
          if (view.range)
            this.refuse('a shard does not adapt. Its agents do, once they are promoted');
          if (server) this.refuse("'adaptive' is for a whole group, not for one replicant");
          return { pins: [], banned: [], leaderPin: null };
        }
        if (!server)
          return {
            strategy: specOf(change.strategy),
            pins: pins.map(([pinned]) => [pinned, null]),
          };
        this.needMember(server);
        return { pins: [...pins, [server, specOf(change.strategy)]] };
    }
  }

  private needMember(server: string): void {
    if (!memberAt(this.view, server)) this.refuse(`it has no replicant on ${server}`);
  }

  private refuse(why: string): never {
    throw new DarxError('CONFLICT', `Cannot change agent "${this.view.name}": ${why}.`);
  }
}
