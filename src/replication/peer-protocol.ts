/** What servers say to each other about a group. docs/architecture.md shows how it fits together. */
import type { EpochStart } from '../agent/shard/shard-ledger.js';
import type { OwnChanges } from './feed/difference.js';
import type { Position } from './view/view.js';

/** What a replicant reports about its copy. */
export interface ReplicantReport {
  rid: string;
  /** Null until it has a whole snapshot. */
  position: Position | null;
  promised: number;
  /** The `static version` of its code, or 0. */
  code: number;
  /** Why it cannot lead, if it cannot. */
  unfit: string | null;
  /** Whether that is because its code threw on the state. */
  failed: boolean;
}

export interface PeerRequests {
  /** What do you hold, and do you hear from `leader`? */
  poll: [
    { gid: string; leader: string },
    { holding: ReplicantReport | null; hearsLeader: boolean },
  ];
  /** Does the name service answer you? Asked before a handover. */
  ready: [{ name: string }, boolean];
  /** Refuse older epochs from now on. A `promised` beyond `epoch` in the answer is a refusal. */
  fence: [{ gid: string; epoch: number }, ReplicantReport | null];
  /** Opens a feed: as `fence`, then take entries from it. Makes a blank replicant if there is none. */
  greet: [
    { gid: string; name: string; type: string; epoch: number; feed: number },
    ReplicantReport,
  ];
  /** For a shard: which keys have you changed since your history parted from mine? */
  changed: [{ gid: string; feed: number; epochs: EpochStart[]; index: number }, OwnChanges];
  /** The next chunk of a snapshot; null ends it. Answered once it is synced. */
  chunk: [{ gid: string; feed: number; first: boolean; chunk: Uint8Array | null }, void];
  /** Feed me, for I am taking over and you hold more. Answered when the feed ends. */
  pull: [{ gid: string; epoch: number }, void];
}

export type PeerNotice =
  /** Entries, packed. Up to `stable` nobody needs them from a tail any more. */
  | [
      op: 'append',
      gid: string,
      feed: number,
      firstIndex: number,
      entries: Uint8Array,
      replayed: boolean,
      stable: number,
    ]
  | [op: 'stable', gid: string, feed: number, stable: number]
  /** I hold, synced, all up to `index`. */
  | [op: 'ack', gid: string, feed: number, index: number]
  /** I could not replay the entry after `index`: send it as changes. */
  | [op: 'repair', gid: string, feed: number, index: number, method: string, diverged: boolean]
  /** My heap cannot take what this feed has sent, so do not wait for me. */
  | [op: 'no-room', gid: string, feed: number]
  /** I no longer take entries from this feed. */
  | [op: 'unfed', gid: string, feed: number]
  /** This feed ends. */
  | [op: 'farewell', gid: string, feed: number]
  /** I resign: the view names me as leader, but I will not lead. */
  | [op: 'vacant', gid: string, epoch: number]
  /** A caller waits for this group, so review it before others. */
  | [op: 'wanted', gid: string]
  /** Take over from me. */
  | [op: 'lead', gid: string, epoch: number]
  /** I am an orphan: I hold a copy, and the view does not list it. */
  | [op: 'stray', gid: string]
  /** The group has all its replicants without yours, so erase it. */
  | [op: 'drop', gid: string, epoch: number];

interface Asker {
  request<T>(op: string, body: unknown, bytes?: number): Promise<T>;
}

export function ask<Op extends keyof PeerRequests>(
  link: Asker,
  op: Op,
  body: PeerRequests[Op][0],
  bytes = 0,
): Promise<PeerRequests[Op][1]> {
  return link.request(op, body, bytes);
}

export function tell(
  link: { send(notice: PeerNotice, bytes?: number): void } | undefined,
  notice: PeerNotice,
  bytes = 0,
): void {
  link?.send(notice, bytes);
}
