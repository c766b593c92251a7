/**
 * What a client says to a server. A request that is refused with UNAVAILABLE may be made again, of
 * the same server or another. Agents reach each other in the same way, as clients.
 */
import type { StoredDeadLetter, Message, Reply } from '../agent/ledger/entry.js';
import type { Refusal } from '../agent/executor/admission.js';
import type { Labels } from '../agent/api/keys.js';
import type { StartRequest } from '../agent/api/start-options.js';
import type { StrategySpec } from '../agent/api/strategy-spec.js';
import type { Senders } from '../agent/shard/tombstone.js';
import type { KeyPage, KeyQuery } from '../agent/shard/key-search.js';
import type { HashRange } from '../agent/shard/shard-name.js';
import type { Verdict } from '../membership/peers.js';
import type { Goal, Position } from '../replication/view/view.js';
import type { ServerStats, ServerStatus, TaskDetails, TaskStatus, TaskSummary } from './status.js';

export interface Placed {
  address: string;
  /** The name service's revision at the time. It reveals a start that arrives after its agent ended. */
  asOf: number;
}

export interface Route {
  /** The group's id. For an agent in a shard it has the key too: see {@link keyedGid}. */
  gid: string;
  epoch: number;
  address: string;
  /** For an agent in a shard: the hashes of the keys that this route also serves. */
  range?: HashRange;
  /** For a keyed agent that has been promoted: the id of its incarnation. */
  life?: string;
}

/** The key travels in the id, so that channels and requests need no other form for keyed agents. */
export function keyedGid(shard: string, key: string): string {
  return `${shard}/${key}`;
}

export function splitGid(gid: string): { group: string; key?: string } {
  const slash = gid.indexOf('/');
  return slash < 0 ? { group: gid } : { group: gid.slice(0, slash), key: gid.slice(slash + 1) };
}

/** A change of policy by hand. */
export type Change =
  | { kind: 'add'; server: string; strategy: StrategySpec | null }
  | { kind: 'remove'; server: string }
  | { kind: 'lead'; server: string }
  | { kind: 'strategy'; strategy: StrategySpec | 'adaptive'; server: string | null }
  | { kind: 'replicas'; replicas: number };

export type MirrorUpdate =
  | { kind: 'changes'; changes: Uint8Array[]; position: Position }
  | { kind: 'chunk'; first: boolean; chunk: Uint8Array }
  | { kind: 'restored'; position: Position };

/** What a backup says of an agent besides its snapshot. This is a stored format. */
export interface BackupHead {
  name: string;
  type: string;
  gid: string;
  /** The `static version` of the code that the state belongs to. */
  version: number;
  goal: Goal;
}

/** Some chunks of a snapshot. The first page has the head. This is a stored format. */
export interface BackupPage {
  head: BackupHead | null;
  chunks: Uint8Array[];
  last: boolean;
}

/** All that a shard holds under a key, packed. */
export type KeyedRecord = [key: string, record: Uint8Array];

/** Some agents of a shard, in a backup. This is a stored format. */
export interface KeyedPage {
  shard: string;
  type: string;
  /** No agent's state belongs to a later `static version`. */
  version: number;
  agents: KeyedRecord[];
  /** The tombstones among these keys. */
  ended: KeyedRecord[];
}

/** Requests that any server answers, as [body, answer]. */
export interface ServerRequests {
  /** What this server makes of the one at that address. */
  verdict: [{ address: string }, Verdict];
  /**
   * Waits up to `waitMs` for a reachable leader of an epoch beyond `after`. Given a `gid`, it leads
   * to another incarnation of the agent only on the word of the name service itself.
   * `afterShard` says that `after` is a shard's epoch. With `start`, a type gets its shards if need be.
   */
  locate: [
    {
      name: string;
      after: number;
      waitMs: number;
      gid?: string;
      afterShard?: boolean;
      start?: boolean;
    },
    Route,
  ];
  /** The address of the server to ask to `start` this agent. */
  place: [{ name: string; type: string; avoid?: string[] }, Placed];
  /** Creates the agent if need be, and waits for its `onStart`. Gives that hook's error, if any. */
  start: [StartRequest & Pick<Placed, 'asOf'>, Uint8Array | null];
  /** Makes an empty shard here. Without a range it is the type's first, and dormant. */
  startShard: [{ type: string; range: HashRange | null; asOf: number }, void];
  /** The names of all agents that have a group of their own, in order. */
  names: [null, string[]];
  /** The names of all shards, in order. */
  shards: [null, string[]];
  /** The one type, or all that have agents named `Type/key`, each with the names of its shards. With `start`, a type gets them if need be. */
  keyedTypes: [{ type: string | null; start?: boolean }, [type: string, shards: string[]][]];
  /** The keys of a type whose agents have groups of their own, whatever their labels. */
  ownKeys: [KeyQuery & { type: string }, KeyPage];
  /** Those of the named agents that still exist. */
  tasks: [string[], TaskSummary[]];
  servers: [null, ServerStatus[]];
  stats: [null, ServerStats];
  /** Gives how many replicants the server still has. */
  drain: [{ server: string; draining: boolean }, number];
  acceptLoss: [{ name: string }, void];
  /** Removes an agent that is lost, or with `force` one whose migration fails on every server. */
  bury: [{ name: string; force?: boolean }, void];
  /** The next page of a `backup` that was begun on this connection. */
  backupMore: [{ transfer: number }, BackupPage];
  /** Refused unless some server can lead state of this version. */
  hasCode: [{ type: string; version: number }, void];
  /** Takes a page. After the last, gives whether the restore `id` has created the agent. */
  restore: [{ transfer: number; id: string; page: BackupPage }, boolean];
  /** Lets a restored agent run. Gives whether it was waiting for that. */
  wake: [{ name: string }, boolean];
}

/** What the body of every request for a leader has besides its own fields. */
export interface Addressed {
  name: string;
  gid: string;
  /** Starts a keyed agent if need be. */
  start?: boolean;
  /** Refuses the request unless the keyed agent is this incarnation. */
  life?: string;
}

/** Requests for the leader of a group as a whole, be it an agent's or a shard. */
export interface GroupRequests {
  status: [object, TaskStatus];
  change: [{ id: string; change: Change }, void];
  /** Whether the agent has ended, and has yet to give up its name or key. */
  ending: [object, boolean];
  /** Refused with UNAVAILABLE until the agent has a group of its own. */
  promote: [object, void];
  /** For a start by name: keeps the key from getting an agent. Null if it has one. */
  claim: [{ key: string }, Senders | null];
  /** From a promoted agent that ends: the latest `sentAt` of any message that it has taken. */
  bequeath: [{ key: string; sentAt: number }, void];
  /** A page of a shard's keys. */
  keys: [KeyQuery, KeyPage];
  /** Wakes nobody. Gives null for an agent that has ended. */
  labels: [object, { type: string; labels: Labels } | null];
  /**
   * A committed page of a shard's agents, or the one agent that is addressed. The keys `elsewhere` may
   * have groups of their own. `next` is the `from` of the next page, and `total` the shard's count.
   */
  backupKeys: [
    { from: string },
    { page: KeyedPage; elsewhere: string[]; next: string | null; total: number },
  ];
  /** Stores those whose keys are free, dormant. Gives the keys that are dormant by then. */
  restoreKeys: [Pick<KeyedPage, 'agents' | 'ended'>, string[]];
  /** Lets those of these agents run that are dormant. */
  wakeKeys: [{ keys: string[] }, void];
  /** Resolves once the group commits. */
  barrier: [object, void];
}

export interface LeaderRequests extends GroupRequests, AgentRequests {}

/** Requests for one agent, on its leader. They wake a keyed agent. */
export interface AgentRequests {
  inspect: [object, TaskDetails];
  letters: [object, [id: number, letter: StoredDeadLetter][]];
  /** The agents that its running turn waits for. */
  awaited: [object, string[]];
  /** The serials of the calls that its running turn waits for. */
  awaitedCalls: [object, number[]];
  /** Where the agent stands, once it is proven that this server still leads. */
  confirm: [object, { gid: string; position: Position; lastEvent: number }];
  /** The first page of the agent as it is now, once that is committed. */
  backup: [{ transfer: number }, BackupPage];
  /** Waits for the events that follow `after`. */
  events: [{ watch: number; after: number }, Uint8Array[]];
  /** Waits for what follows `position`, or sends the state anew if that is too far back. */
  mirror: [{ watch: number; position: Position | null }, MirrorUpdate];
}

/**
 * A channel carries one sender's messages to one leader, in order. Once a message is refused the channel
 * closes, so that no later one overtakes it.
 */
export type ClientNotice =
  | [op: 'open', channel: number, gid: string, sender: string]
  /** The sender has every reply up to the serial `ack`. */
  | [op: 'submit', channel: number, ack: number, messages: Message[]]
  | [op: 'close', channel: number, ack: number]
  | [op: 'abandon', transfer: number]
  | [op: 'unwatch', watch: number];

/** `expired` comes with the watermark, `full` with the refused serial, and `blocked` with the reason. */
export type Closure = Refusal | 'moved' | 'blocked';

export type ServerNotice =
  | [op: 'reply', channel: number, serial: number, reply: Reply]
  /** No message beyond the serial `seen` was taken through this channel. */
  | [op: 'closed', channel: number, seen: number, why: Closure, detail: string | number]
  /** `patienceMs` is how much of its silence to bear, unless another server says that it is down. */
  | [op: 'addresses', addresses: string[], patienceMs?: number];
export const ReplyField = { channel: 1, serial: 2, reply: 3 } as const;
