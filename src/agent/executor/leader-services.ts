/** What an agent needs while it leads. The replication and server layers provide it. */
import type { Scope } from '../../base/scope.js';
import type { Semaphore } from '../../base/semaphore.js';
import type { Entry, Message, Replay, Reply } from '../ledger/entry.js';
import type { Pacer } from './pacer.js';
import type { StartRequest } from '../api/start-options.js';

/** The group's log. */
export interface ReplicatedLog {
  /** Applies the entry to the ledger and spreads it. `bytes` is its rough size. */
  append(entry: Entry, bytes?: number, replay?: Replay): void;
  /** Calls back, in order, once all appended so far is committed. Never, if the leader falls. */
  afterCommit(callback: () => void): void;
  /** Whether so much is uncommitted that turns should wait. */
  readonly congested: boolean;
  /** Whether any replicant runs the handlers too. */
  readonly replayed: boolean;
  /** Whether the agent would die with this process, and is meant not to. */
  readonly unreplicated: boolean;
}

/** A message on its way to another agent. */
export interface Delivery {
  /** Gives it up, or lets its receiver forget the reply. Until then a new leader can ask again. */
  release(): void;
}

/** A call to an agent in its own chain of callers. */
export interface ClosingCall {
  /** The chain, from that agent to this one. */
  readonly cycle: string[];
  /** Whether its handler may be a reader, which waits for no turn. */
  readonly mayRead: boolean;
  /** Closes with the turn. */
  readonly scope: Scope;
  /** Whether the call holds the handler up. */
  awaited(this: void): boolean;
}

/** The way to other agents. It tries until there is an answer, and failures come as replies. */
export interface AgentSender {
  /** `repeated` says that an earlier leader may have sent the message already. */
  submit(
    target: string,
    message: Message,
    options: {
      repeated: boolean;
      timeoutMs?: number | undefined;
      closing?: ClosingCall | undefined;
    },
    done: (reply: Reply) => void,
  ): Delivery;
  start(request: StartRequest): Promise<void>;
  close(): void;
}

export interface Counters {
  turns: number;
  failedTurns: number;
  duplicates: number;
  ofType(type: string): KeyedCounters;
}

/** What a server has done with the keyed agents of one type. */
export interface KeyedCounters {
  wakes: number;
  sleeps: number;
  promotions: number;
}

export interface LeaderServices {
  /** Tells this incarnation of the agent from any other of the same name. */
  readonly gid: string;
  readonly sender: AgentSender;
  readonly pacer: Pacer;
  readonly counters: Counters;
  /** Lets one agent of a shard at a time run a message that may have killed several leaders. */
  readonly suspects: Semaphore | undefined;
  /** Asks peers and clients for a grace period, in which silence is no failure, until the returned function is called. */
  beginGrace(): () => void;
  /** By when, on the monotonic clock, servers that a handler has blocked should be back. */
  stuckUntil(): number;
  at(point: 'before-handler' | 'after-handler' | 'before-reply'): void;
  deadLetter(text: string): void;
  /** As the log's `afterCommit`, and proves without an entry that this replicant led after the call. */
  confirmRead(callback: () => void): void;
  /** A server of the cluster that runs release 1, if there is one. */
  outdatedServer(): string | undefined;
  /** The server of a backup that builds the state, and has said that it cannot take so much more. */
  backupWithoutRoom(bytes: number): string | undefined;
  /** The agent has ended, and owes nobody anything. */
  ended(): void;
}
