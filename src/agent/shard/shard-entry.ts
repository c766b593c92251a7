/** The entries of a shard, which say what agent they are for. This is a stored format. */
import type { Labels } from '../api/keys.js';
import type { Entry, Op, Replay } from '../ledger/entry.js';

/**
 * `ended` is a tombstone: what the agent knew of its senders, kept for a while so that no retry
 * starts it again. A `dormant` agent is restored, and waits for the end of that restore. The other
 * three are the steps of a promotion, and the last is also the mark of a named agent that has the
 * key's name.
 */
export type KeyStatus = 'live' | 'ended' | 'dormant' | 'leaving' | 'moving' | 'moved';

/** When a leader must next look at the agent, by the wall clock: 0 for at once, null for never. */
export type DueAt = number | null;

/** Apart from those of an agent's own entries. */
export const ShardOp = { Keyed: 64, Image: 65, Remove: 66, Mark: 67, Time: 68 } as const;
type ShardOp = typeof ShardOp;

export type KeyedEntry = [op: ShardOp['Keyed'], key: string, entry: Entry, dueAt: DueAt];
export const KeyedEntryField = { key: 1, entry: 2, dueAt: 3 } as const;

export type ShardEntry =
  | KeyedEntry
  /** Replaces all that the shard holds under the key by a snapshot. */
  | [
      op: ShardOp['Image'],
      key: string,
      status: KeyStatus,
      chunks: Uint8Array[],
      dueAt: DueAt,
      labels: Labels | null,
    ]
  /** Takes a promotion or a restore a step further, and leaves the record's contents as they are. */
  | [op: ShardOp['Mark'], key: string, status: KeyStatus, dueAt: DueAt]
  /** Removes a tombstone. `sentAt` is the latest of any message that it knew of. */
  | [op: ShardOp['Remove'], key: string, sentAt: number]
  /** The leader's wall clock, about when a timer was set. */
  | [op: ShardOp['Time'], now: number]
  | Extract<Entry, [(typeof Op)['Epoch' | 'Barrier' | 'Migrate'], ...unknown[]]>;

export const KEYED_REPLAY = -2;

/** A keyed agent's turn as an active replicant gets it. */
export type KeyedReplay = [op: typeof KEYED_REPLAY, key: string, replay: Replay, dueAt: DueAt];
