/**
 * A view as it is stored: packed arrays, since every server decodes every view, and thousands change
 * at once when a server fails. Add to the ends of the arrays only, and give a new field a default:
 * during an upgrade, an older server that changes a view drops the fields that it does not know.
 */
import type { StrategyName, StrategySpec } from '../../agent/api/start-options.js';
import { pack, unpack } from '../../base/pack.js';
import type { Goal, Member, View } from './view.js';

/** A number is the interval of a periodic passive strategy. */
type StoredKind = StrategyName | number;

/** A subclass is stored only once every server knows it, so a server of release 1 never meets one. */
type StoredStrategy = StoredKind | [kind: StoredKind, subclass: string];

type StoredMember = [
  server: string,
  rid: string,
  number: number,
  strategy: StoredStrategy,
  zone?: string,
];

type StoredGoal = [
  replicas: number,
  minInSync: number,
  strategy: StoredStrategy,
  adaptive: boolean,
  pins: [server: string, strategy: StoredStrategy | null][],
  banned: string[],
  leaderPin: string | null,
  criticality: number | null,
  declared: boolean,
  reason: string,
  change: string,
];

type StoredView = [
  name: string,
  gid: string,
  type: string,
  epoch: number,
  nonce: string,
  leader: string,
  members: StoredMember[],
  lastNumber: number,
  goal: StoredGoal,
  dormant: boolean,
  lossBefore: number,
];

const STRATEGIES: Record<StrategyName, StrategySpec> = {
  passive: Object.freeze({ type: 'passive' }),
  active: Object.freeze({ type: 'active' }),
  quorum: Object.freeze({ type: 'quorum' }),
};

export function encodeView(view: View): Uint8Array {
  return pack([
    view.name,
    view.gid,
    view.type,
    view.epoch,
    view.nonce,
    view.leader,
    view.members.map(storeMember),
    view.lastNumber,
    storeGoal(view.goal),
    view.dormant,
    view.lossBefore,
  ] satisfies StoredView);
}

export function decodeView(bytes: Uint8Array, revision: number): View {
  const stored = unpack<StoredView>(bytes);
  return {
    name: stored[0],
    gid: stored[1],
    type: stored[2],
    epoch: stored[3],
    nonce: stored[4],
    leader: stored[5],
    members: stored[6].map(loadMember),
    lastNumber: stored[7],
    goal: loadGoal(stored[8]),
    dormant: stored[9],
    lossBefore: stored[10],
    revision,
  };
}

function storeMember({ server, rid, number, strategy, zone }: Member): StoredMember {
  const stored: StoredMember = [server, rid, number, storeStrategy(strategy)];
  if (zone !== undefined) stored.push(zone);
  return stored;
}

function loadMember(stored: StoredMember): Member {
  return {
    server: stored[0],
    rid: stored[1],
    number: stored[2],
    strategy: loadStrategy(stored[3]),
    zone: stored[4],
  };
}

function storeGoal(goal: Goal): StoredGoal {
  return [
    goal.replicas,
    goal.minInSync,
    storeStrategy(goal.strategy),
    goal.adaptive,
    goal.pins.map(([server, strategy]) => [server, strategy && storeStrategy(strategy)]),
    goal.banned,
    goal.leaderPin,
    goal.criticality,
    goal.declared ?? false,
    goal.reason,
    goal.change,
  ];
}

function loadGoal(stored: StoredGoal): Goal {
  return {
    replicas: stored[0],
    minInSync: stored[1],
    strategy: loadStrategy(stored[2]),
    adaptive: stored[3],
    pins: stored[4].map(([server, strategy]) => [
      server,
      strategy === null ? null : loadStrategy(strategy),
    ]),
    banned: stored[5],
    leaderPin: stored[6],
    criticality: stored[7],
    declared: stored[8],
    reason: stored[9],
    change: stored[10],
  };
}

function storeStrategy({ type, updateEveryMs, subclass }: StrategySpec): StoredStrategy {
  const kind = updateEveryMs ?? type;
  return subclass === undefined ? kind : [kind, subclass];
}

function loadStrategy(stored: StoredStrategy): StrategySpec {
  if (Array.isArray(stored)) return { ...loadStrategy(stored[0]), subclass: stored[1] };
  return typeof stored === 'number'
    ? { type: 'passive', updateEveryMs: stored }
    : STRATEGIES[stored];
}
