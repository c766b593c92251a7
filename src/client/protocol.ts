/**
 * What a client says to a server. A request that is refused with UNAVAILABLE may be made again, of
 * the same server or another. Agents reach each other in the same way, as clients.
 */
import type { StoredDeadLetter, Message, Reply } from '../agent/ledger/entry.js';
import type { Refusal } from '../agent/executor/admission.js';
import type { StartRequest } from '../agent/api/start-options.js';
import type { StrategySpec } from '../agent/api/strategy-spec.js';
import type { Goal, Position } from '../replication/view/view.js';
import type { ServerStats, ServerStatus, TaskDetails, TaskStatus, TaskSummary } from './status.js';

export interface Placed {
  address: string;
  /** The name service's revision at the time. It reveals a start that arrives after its agent ended. */
  asOf: number;
}

export interface Route {
  gid: string;
  epoch: number;
  address: string;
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

/** Requests that any server answers, as [body, answer]. */
export interface ServerRequests {
  /**
   * Waits up to `waitMs` for a reachable leader of an epoch beyond `after`. Given a `gid`, it leads
   * to another incarnation of the agent only on the word of the name service itself.
   */
  locate: [{ name: string; after: number; waitMs: number; gid?: string }, Route];
  /** The address of the server to ask to `start` this agent. */
  place: [{ name: string; type: string; avoid?: string[] }, Placed];
  /** Creates the agent if need be, and waits for its `onStart`. Gives that hook's error, if any. */
  start: [StartRequest & Pick<Placed, 'asOf'>, Uint8Array | null];
  /** The names of all agents, in order. */
  names: [null, string[]];
  /** Those of the named agents that still exist. */
  tasks: [string[], TaskSummary[]];
  servers: [null, ServerStatus[]];
  stats: [null, ServerStats];
  /** Gives how many replicants the server still has. */
  drain: [{ server: string; draining: boolean }, number];
  acceptLoss: [{ name: string }, void];
  /** Removes an agent that is lost. */
  bury: [{ name: string }, void];
  /** The next page of a `backup` that was begun on this connection. */
  backupMore: [{ transfer: number }, BackupPage];
  /** Refused unless some server can lead state of this version. */
  hasCode: [{ type: string; version: number }, void];
  /** Takes a page. After the last, gives whether the restore `id` has created the agent. */
  restore: [{ transfer: number; id: string; page: BackupPage }, boolean];
  /** Lets a restored agent run. Gives whether it was waiting for that. */
  wake: [{ name: string }, boolean];
}

/** Requests for an agent's leader. Each body also has the agent's `name` and `gid`. */
export interface LeaderRequests {
  status: [object, TaskStatus];
  inspect: [object, TaskDetails];
  letters: [object, [id: number, letter: StoredDeadLetter][]];
  /** The agents that its running turn waits for. */
  awaited: [object, string[]];
  /** The serials of the calls that its running turn waits for. */
  awaitedCalls: [object, number[]];
  change: [{ id: string; change: Change }, void];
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
  | [op: 'addresses', addresses: string[]];
export const ReplyField = { channel: 1, serial: 2, reply: 3 } as const;
