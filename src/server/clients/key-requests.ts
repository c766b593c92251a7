/** A server's answers for `darx.tasks()`. */
import { checkLabels, keyedTypeOf } from '../../agent/api/keys.js';
import { MOST_KEYS_PER_PAGE, searchKeys } from '../../agent/shard/key-search.js';
import type { KeyPage, KeyQuery } from '../../agent/shard/key-search.js';
import { shardName } from '../../agent/shard/shard-name.js';
import { checkCount, invalid } from '../../base/check.js';
import { FIXED_LIMITS } from '../../base/limits.js';
import type { ServerRequests } from '../../client/protocol.js';
import type { ShardRunner } from '../../replication/runner/shard-runner.js';
import { unknownType } from '../lifecycle/agent-starter.js';
import type { ShardStarter } from '../lifecycle/shard-starter.js';
import type { ShardMap } from '../names/shard-map.js';
import type { ViewCache } from '../names/view-cache.js';

export async function keyedTypes(
  {
    views,
    shards,
    shardStarter,
  }: { views: ViewCache; shards: ShardMap; shardStarter: ShardStarter },
  { type, start }: ServerRequests['keyedTypes'][0],
): Promise<ServerRequests['keyedTypes'][1]> {
  await views.catchUp();
  if (type === null) return shards.keyedTypes().map((one) => [one, shards.namesOf(one)]);
  // Only the name service can say that a type has no shards yet.
  if (!shards.first(keyedTypeOf(type))) await views.fetch(shardName(type, 0));
  const known = views.types();
  if (!known.includes(type) && !shards.keyedTypes().includes(type)) throw unknownType(type, known);
  if (start) await shardStarter.startType(type);
  return [[type, shards.namesOf(type)]];
}

export function keysIn(runner: ShardRunner, query: KeyQuery): KeyPage {
  const { found, next } = searchKeys(runner.shard.rows, checkKeyQuery(query));
  return { found: found.filter(([key]) => !hasJustEnded(runner, key)), next };
}

/** An agent's rows outlast its end by a moment. */
export function hasJustEnded(runner: ShardRunner, key: string): boolean {
  return runner.peek(key)?.agent.ledger.phase === 'ended';
}

export function checkKeyQuery({ from, prefix, labels, limit }: KeyQuery): KeyQuery {
  for (const text of [from, prefix]) {
    if (typeof text !== 'string' || Buffer.byteLength(text) > FIXED_LIMITS.nameBytes + 1)
      throw invalid('A place among keys', 'text no longer than a key', text);
  }
  checkCount("A page's length", limit, 1, MOST_KEYS_PER_PAGE);
  return { from, prefix, labels: checkLabels(labels), limit };
}
