/** Whether a scene's agents are named or keyed. Its load and its checks are the same for both. */
import type { DarxClient, RemoteTask, TaskClass, TaskContext, TaskReference } from 'darx';
import { splitName } from '../../../src/agent/api/keys.js';
import { evenRanges, hashOf, owns, shardName } from '../../../src/agent/shard/shard-name.js';

/** A keyed agent is reached by its key, so that any message may be the one that starts it. */
export function reach<T>(from: DarxClient, name: string): RemoteTask<T>;
export function reach<T>(from: TaskContext, name: string): TaskReference<T>;
export function reach(from: DarxClient | TaskContext, name: string): unknown {
  const parts = splitName(name);
  // The two have the same overloads, which a union cannot call.
  const finder = from as DarxClient;
  return parts ? finder.task(parts.type, parts.key) : finder.findTask(name);
}

export function isKeyed(name: string): boolean {
  return splitName(name) !== undefined;
}

export function shardOf(name: string, { replication }: TaskClass): string {
  const { type, key } = splitName(name)!;
  const [from] = evenRanges(replication!.shards!).find((range) => owns(range, hashOf(key)))!;
  return shardName(type, from);
}
