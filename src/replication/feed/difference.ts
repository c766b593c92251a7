/**
 * A shard's replicant that was away needs only the agents that changed: here since the two histories
 * parted, or there, by entries that were never committed.
 */
import type { EpochStart } from '../../agent/shard/shard-ledger.js';
import type { Difference } from '../../agent/shard/shard-snapshot.js';
import type { Shard } from '../../agent/shard/shard.js';

/** The receiver writes a difference in one go, which must not keep it silent for long. */
const MOST_KEYS = 10_000;

export type OwnChanges = { since: number; keys: string[] } | null;

/** What this replicant has changed since it parted from one with these epochs, if it can tell. */
export function ownChanges({ ledger }: Shard, epochs: EpochStart[], index: number): OwnChanges {
  const since = ledger.commonIndex(epochs, index);
  const keys = since === undefined ? undefined : ledger.changedAfter(since, MOST_KEYS);
  return since === undefined || !keys ? null : { since, keys: [...keys] };
}

/** Undefined if the other needs the whole shard. */
export function differenceWith(shard: Shard, theirs: OwnChanges): Difference | undefined {
  const keys = theirs && shard.ledger.changedAfter(theirs.since, MOST_KEYS);
  if (!theirs || !keys) return undefined;
  for (const key of theirs.keys) keys.add(key);
  let bytes = 0;
  for (const key of keys) bytes += shard.rows.head(key)?.bytes ?? 0;
  return bytes <= shard.services.env.limits.tailBytes ? { since: theirs.since, keys } : undefined;
}
