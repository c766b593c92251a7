/** How a client's channel or request gets to an agent in a shard. */
import { keyedName } from '../../agent/api/keys.js';
import { hashOf, owns } from '../../agent/shard/shard-name.js';
import { DarxError, type Outcome } from '../../base/errors.js';
import type { Leader } from '../../replication/leader/leader.js';
import { ShardRunner } from '../../replication/runner/shard-runner.js';

/** The runner of the shard, if this leader is one that owns the key. Throws if no agent can have it. */
export function shardFor({ runner, tracker }: Leader, key: string): ShardRunner | undefined {
  const { range, type } = tracker.view;
  keyedName(type, key);
  return runner instanceof ShardRunner && range && owns(range, hashOf(key)) ? runner : undefined;
}

export function noSuchKey(type: string, key: string, outcome?: Outcome): DarxError {
  const text = `There is no agent "${type}/${key}". A message through task() starts it.`;
  return new DarxError('UNKNOWN_AGENT', text, outcome && { outcome });
}

export function notAnAgent(name: string): DarxError {
  const text = `"${name}" is a shard, which has a status and a policy, and is no agent. Reach its agents with task().`;
  return new DarxError('INVALID_ARGUMENT', text, { outcome: 'not-handled' });
}
