// The dashboard's page imports these types, so nothing that they import may need Node's types.
import type { Labels } from '../agent/api/labels.js';
import type { StrategyName } from '../agent/api/strategy-name.js';
import type { EventKind } from '../base/event-kinds.js';

/** One replicant, as its leader sees it. */
export interface ReplicantStatus {
  server: string;
  role: 'leader' | 'backup';
  strategy: StrategyName;
  /** Set for a periodic passive replicant. */
  updateEveryMs?: number;
  /** The name of the strategy's class, if that is the user's own. */
  subclass?: string;
  /** False while it joins or is out of reach, and for a periodic backup. */
  inSync: boolean;
}

/** An agent as the name service records it. */
export interface TaskSummary {
  name: string;
  type: string;
  epoch: number;
  leader: string;
  /** The leader included. */
  replicants: ReplicantStatus[];
  /** How many replicants the group heals to. */
  replicas: number;
  minInSync: number;
  strategy: StrategyName | 'adaptive';
  /** Declared or observed; known for adaptive agents, and in a status for any that declared one. */
  criticality?: number;
  /** Servers that `killReplicantAt` has emptied, if any. Healing leaves them out. */
  excluded?: string[];
  /** Why the agent has this policy, in words. */
  reason: string;
}

/** An agent that `darx.tasks()` has found. */
export interface KeyedTask {
  /** `Type/key`. */
  name: string;
  type: string;
  key: string;
  labels: Labels;
}

/** A takeover that gave up acknowledged messages, which only a periodic replicant or an operator allows. */
export interface Rollback {
  epoch: number;
  /** The last entry that survived. */
  index: number;
  time: number;
  cause: 'periodic' | 'accept-loss';
}

/** An agent as its leader sees it. */
export interface TaskStatus extends TaskSummary {
  suspended: boolean;
  /** The `static version` of the code that the state belongs to. */
  version: number;
  /** The last committed entry. */
  index: number;
  /** How many messages wait, the running one included. */
  mailbox: number;
  /** Set while its turn does nothing but wait for a signal or a time. */
  waiting?: boolean;
  outbox: number;
  timers: number;
  deadLetters: number;
  /** How many senders the reply cache remembers. */
  senders: number;
  /** Why the group cannot commit, while it cannot. */
  blocked?: string;
  /** For a keyed agent in a shard: that shard's name. The epoch and the replicants are the shard's. */
  shard?: string;
  /** For a keyed agent that has any. */
  labels?: Labels;
  /** For a shard: how many agents it has, and how many of them are in memory on its leader. */
  agents?: { total: number; awake: number };
  /** The latest rollback, if there ever was one. */
  rollback?: Rollback;
}

/** An asynchronous message or a timer that failed with nobody there to hear of it. */
export interface DeadLetter {
  id: number;
  time: number;
  /** The agent that it was meant for. */
  target: string;
  handler: string;
  args: unknown[];
  error: { name: string; message: string; code?: string };
}

/** What an agent holds besides its state. Long lists are cut to their first 100 items. */
export interface TaskDetails {
  handlers: string[];
  mailbox: { handler: string; attempts: number }[];
  timers: { id: string; handler: string; dueAt: number; everyMs?: number }[];
  /** The turn that is under way, if there is one. */
  turn?: {
    handler: string;
    /** The id of its job, if it was begun as one. */
    job?: string;
    /** The latest 100 of its effects, calls and waits, numbered from 1. */
    steps: { number: number; label: string; done: boolean }[];
    /** While it does nothing but wait: the signals that would wake it, and when it wakes by itself. */
    waitsFor?: { signals: string[]; until?: number };
  };
}

/** A server, as the one that was asked sees it. */
export interface ServerStatus {
  id: string;
  address: string;
  zone?: string;
  up: boolean;
  draining: boolean;
  /** Set while its heap is so full that it takes no new agents. */
  nearlyFull?: boolean;
  /** False under `--ephemeral`. */
  durable: boolean;
  /** The types of agent that it has code for. */
  types: string[];
  leaders: number;
  /** Leaders included. */
  replicants: number;
}

/** Something that happened to the cluster. Later releases may add kinds. */
export interface ClusterEvent {
  /** Counts up from 1 in each run of each server. */
  serial: number;
  time: number;
  /** The server that saw it. */
  server: string;
  kind: EventKind;
  agent?: string;
  message: string;
}

/** One server's counters since it started. */
export interface ServerStats {
  server: string;
  /** Differs in each run of the server. */
  run: string;
  uptimeMs: number;
  leaders: number;
  replicants: number;
  /** Turns run as leader, and how many of them threw. */
  turns: number;
  failedTurns: number;
  /** Retried messages that the reply cache recognised. */
  duplicates: number;
  /** Whether its heap is so full that it takes no new agents. A server of release 1 does not say. */
  nearlyFull?: boolean;
  /** Time from an entry's making to its commit, sampled once a batch. The last count is unbounded. */
  commitLatency: { boundsMs: number[]; counts: number[]; sumMs: number };
  eventCounts: Partial<Record<ClusterEvent['kind'], number>>;
  /** For each type of keyed agent whose shards it has led. A server of release 1 gives none. */
  keyed?: KeyedStats[];
  /** The latest events, oldest first. */
  events: ClusterEvent[];
}

/** One server's share of the keyed agents of a type. */
export interface KeyedStats {
  type: string;
  /** The shards that it leads, the agents in them, and how many of those are in memory. */
  shards: number;
  agents: number;
  awake: number;
  /** How often it has built an agent from its rows, let one go, and moved one to a group of its own. */
  wakes: number;
  sleeps: number;
  promotions: number;
}

/** The keyed agents of a type in the whole cluster. */
export interface TypeTotals extends Pick<KeyedStats, 'type' | 'agents' | 'awake'> {
  shards: number;
  /** The shards that no leader has reported on, and whose agents are missing from the counts. */
  uncounted: number;
}
