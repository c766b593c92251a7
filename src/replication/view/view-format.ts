/**
 * A view as it is stored: packed arrays, since every server decodes every view, and thousands change
 * at once when a server fails. Add to the ends of the arrays only, and give a new field a default:
 * during an upgrade, an older server that changes a view drops the fields that it does not know.
 */
import type { StrategyName, StrategySpec } from '../../agent/api/strategy-spec.js';
import type { HashRange } from '../../agent/shard/shard-name.js';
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
  range?: HashRange | null,
  life?: string | null,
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
    view.range,
    view.life,
  ] satisfies StoredView);
}

export function decodeView(bytes: Uint8Array, revision: number): View {
  const [
    name,
    gid,
    type,
    epoch,
    nonce,
    leader,
    members,
    lastNumber,
    goal,
    dormant,
    lossBefore,
    range = null,
    life = null,
  ] = unpack<StoredView>(bytes);
  return {
    name,
    gid,
    type,
    epoch,
    nonce,
    leader,
    members: members.map(loadMember),
    lastNumber,
    goal: loadGoal(goal),
    dormant,
    lossBefore,
    range,
    life,
    revision,
  };
}

function storeMember({ server, rid, number, strategy, zone }: Member): StoredMember {
  const stored: StoredMember = [server, rid, number, storeStrategy(strategy)];
  if (zone !== undefined) stored.push(zone);
  return stored;
}

function loadMember([server, rid, number, strategy, zone]: StoredMember): Member {
  return { server, rid, number, strategy: loadStrategy(strategy), zone };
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
  const [
    replicas,
    minInSync,
    strategy,
    adaptive,
    pins,
    banned,
    leaderPin,
    criticality,
    declared,
    reason,
    change,
  ] = stored;
  return {
    replicas,
    minInSync,
    strategy: loadStrategy(strategy),
    adaptive,
    pins: pins.map(([server, own]) => [server, own === null ? null : loadStrategy(own)]),
    banned,
    leaderPin,
    criticality,
    declared,
    reason,
    change,
  };
}

function storeStrategy({ type, updateEveryMs, subclass }: StrategySpec): StoredStrategy {
  const kind = updateEveryMs ?? type;
  return subclass === undefined ? kind : [kind, subclass];
}

function loadStrategy(stored: StoredStrategy): StrategySpec {
  if (Array.isArray(stored)) {
    const [kind, subclass] = stored;
    return { ...loadStrategy(kind), subclass };
  }
  return typeof stored === 'number'
    ? { type: 'passive', updateEveryMs: stored }
    : STRATEGIES[stored];
}
