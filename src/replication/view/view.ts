/** What the name service holds about a group. view-format.ts says how it is stored. */
import type { StrategySpec } from '../../agent/api/strategy-spec.js';
import type { StartPolicy } from '../../agent/api/start-options.js';
import type { HashRange } from '../../agent/shard/shard-name.js';

export interface Member {
  server: string;
  /** The replicant's id. It names the data, so a server that has lost its disk is not this member. */
  rid: string;
  /** Counts the replicants that the group has ever had. */
  number: number;
  strategy: StrategySpec;
  /** Recorded for a user's strategy, whose rule must mean the same to every leader of this view. */
  zone?: string | undefined;
}

/** What the group is meant to be. The leader steers the members toward it. */
export interface Goal {
  replicas: number;
  minInSync: number;
  strategy: StrategySpec;
  adaptive: boolean;
  /** Servers chosen by hand, each with its own strategy or the group's. */
  pins: [server: string, strategy: StrategySpec | null][];
  /** Servers emptied by hand. */
  banned: string[];
  /** The leader chosen by hand, which balancing leaves alone. */
  leaderPin: string | null;
  /** As the replication manager last assessed it, and whether the agent had declared that. */
  criticality: number | null;
  declared?: boolean;
  reason: string;
  /** The id of the last change by hand, so that its retry does not apply it twice. */
  change: string;
}

export interface View {
  name: string;
  /** The group's id. It tells this life of the agent from any other of the same name. */
  gid: string;
  type: string;
  epoch: number;
  /** Random in each version of the view, so that a server whose swap got no answer can tell if it won. */
  nonce: string;
  leader: string;
  members: Member[];
  lastNumber: number;
  goal: Goal;
  /** Nobody leads it until it is activated, at the end of a restore, a promotion or the making of shards. */
  dormant: boolean;
  /** A leader whose copy is of an epoch below this reports a rollback. */
  lossBefore: number;
  /** For a shard: the hashes of the keys that it owns. */
  range: HashRange | null;
  /** For a keyed agent that has been promoted: the id that it had in its shard, and keeps. */
  life: string | null;
  /** The name service's, for the next swap. Not part of the value. */
  revision: number;
}

/** A place in a group's history. Two replicants at the same place hold the same. */
export type Position = readonly [epoch: number, index: number];

/** A changed copy. Unlike a spread it always has the same shape, which keeps the code that reads views fast. */
export function revised(
  view: View,
  changes: Partial<Omit<View, 'name' | 'gid' | 'type' | 'range' | 'life'>>,
): View {
  return {
    name: view.name,
    gid: view.gid,
    type: view.type,
    epoch: changes.epoch ?? view.epoch,
    nonce: changes.nonce ?? view.nonce,
    leader: changes.leader ?? view.leader,
    members: changes.members ?? view.members,
    lastNumber: changes.lastNumber ?? view.lastNumber,
    goal: changes.goal ?? view.goal,
    dormant: changes.dormant ?? view.dormant,
    lossBefore: changes.lossBefore ?? view.lossBefore,
    range: view.range,
    life: view.life,
    revision: changes.revision ?? view.revision,
  };
}

/** The goal of a group that starts with this policy. */
export function goalOf({ replicas, minInSync, strategy }: StartPolicy): Goal {
  const adaptive = strategy === 'adaptive';
  return {
    replicas,
    minInSync,
    adaptive,
    strategy: adaptive ? { type: 'passive' } : strategy,
    pins: [],
    banned: [],
    leaderPin: null,
    criticality: null,
    declared: false,
    reason: adaptive ? 'Adaptive, and not assessed yet.' : 'As it was started.',
    change: '',
  };
}

/** The goal of a type's shards. They never adapt: an agent that comes to matter leaves its shard. */
export function shardGoalOf(policy: StartPolicy): Goal {
  return { ...goalOf(policy), adaptive: false, reason: 'As its class says.' };
}

export function memberAt(view: View, server: string): Member | undefined {
  return view.members.find((member) => member.server === server);
}

export function isPeriodic(strategy: StrategySpec): boolean {
  return strategy.updateEveryMs !== undefined;
}

export function sameStrategy(a: StrategySpec, b: StrategySpec): boolean {
  return a.type === b.type && a.updateEveryMs === b.updateEveryMs && a.subclass === b.subclass;
}

/** The names of the users' strategies that a goal asks for, or that members still have. */
export function subclassesIn(goal: Goal, members: readonly Member[] = []): string[] {
  const specs = [goal.strategy, ...goal.pins.map(([, pin]) => pin)];
  for (const { strategy } of members) specs.push(strategy);
  return specs.flatMap((spec) => spec?.subclass ?? []);
}

/** The strategy that the goal asks for at a server. A leader has every entry, so is never periodic. */
export function strategyAt(goal: Goal, server: string, leader: string): StrategySpec {
  const [, own] = goal.pins.find(([pinned]) => pinned === server) ?? [];
  const wanted = own ?? goal.strategy;
  if (server !== leader || !isPeriodic(wanted)) return wanted;
  return isPeriodic(goal.strategy) ? { type: 'passive' } : goal.strategy;
}

/** Whether the group asks for periodic backups alone, and so accepts losing the last interval. */
export function acceptsRollback({ goal, members }: View): boolean {
  return (
    isPeriodic(goal.strategy) &&
    goal.pins.every(([, strategy]) => !strategy || isPeriodic(strategy)) &&
    members.filter((member) => !isPeriodic(member.strategy)).length <= 1
  );
}

export function comparePositions(
  [epoch, index]: Position,
  [otherEpoch, otherIndex]: Position,
): number {
  return epoch - otherEpoch || index - otherIndex;
}
