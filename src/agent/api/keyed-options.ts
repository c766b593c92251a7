/**
 * The static members that a class has for its keyed agents. They are checked on first use, since a
 * class that only runs named agents may have statics of these names for its own ends.
 */
import { checkCount, checkKeys, invalid } from '../../base/check.js';
import { FIXED_LIMITS } from '../../base/limits.js';
import { checkPolicy, type StartPolicy } from './start-options.js';
import type { StrategyName, StrategySpec } from './strategy-spec.js';
import type { TaskType } from './task-type.js';

/** How the keyed agents of a type are replicated. */
export interface ReplicationOptions {
  /** Replicants of each shard, the leader included. The default is 3. */
  replicas?: number;
  /** The default is `'passive'`. Under `'adaptive'` shards are passive, and promoted agents adapt. */
  strategy?: StrategyName | 'adaptive' | StrategySpec | (string & {});
  /** With fewer replicants in sync a shard waits, and commits nothing. The default is 1. */
  minInSync?: number;
  /** How many groups share the agents. It is fixed at the type's first use. The default is 16. */
  shards?: number;
}

/** @internal */
export interface KeyedOptions {
  policy: StartPolicy;
  /** Undefined unless the class says. */
  shards: number | undefined;
  sleepAfterMs: number | undefined;
  /** Infinity for never. */
  expireAfterMs: number;
}

const checked = new WeakMap<TaskType, KeyedOptions>();

/** @internal Throws INVALID_ARGUMENT. */
export function keyedOptionsOf(type: TaskType): KeyedOptions {
  const known = checked.get(type);
  if (known) return known;
  const { name, Class } = type;
  const fields = ['replicas', 'strategy', 'minInSync', 'shards'];
  const { shards, ...policy } = checkKeys(`${name}.replication`, Class.replication ?? {}, fields);
  if (shards !== undefined)
    checkCount(`${name}.replication.shards`, shards, 1, FIXED_LIMITS.shards);
  const options = {
    policy: checkPolicy(policy as Partial<StartPolicy>),
    shards,
    sleepAfterMs: checkSpan(`${name}.sleepAfterMs`, Class.sleepAfterMs, 0),
    expireAfterMs: checkSpan(`${name}.expireAfterMs`, Class.expireAfterMs, 1) ?? Infinity,
  };
  checked.set(type, options);
  return options;
}

function checkSpan(what: string, ms: number | undefined, least: number): number | undefined {
  if (ms === undefined || (typeof ms === 'number' && ms >= least)) return ms;
  throw invalid(what, `a number of at least ${least}`, ms);
}
