/**
 * What the page and its routes under /ui say to each other. Both ship together, so none of it is
 * promised.
 */
import type { EventKind } from '../../base/event-kinds.js';
import type {
  KeyedTask,
  TaskDetails,
  TaskStatus,
  TaskSummary,
  TypeTotals,
} from '../../client/status.js';

/** A server, with its process if the launcher runs it. */
export interface ServerCard {
  id: string;
  address?: string;
  zone?: string;
  health: 'up' | 'draining' | 'down';
  process?: { pid?: number; state: 'running' | 'paused' | 'stopped' };
  leaders: number;
  replicants: number;
  turnsPerSecond?: number;
}

/** The whole cluster's traffic since the point before. Latencies are absent while it is idle. */
export interface TrafficPoint {
  time: number;
  turnsPerSecond: number;
  failedPerSecond: number;
  p50Ms?: number;
  p99Ms?: number;
}

/** An event, standing for `count` alike ones. */
export interface TimelineItem {
  id: number;
  time: number;
  server: string;
  kind: EventKind;
  agent?: string;
  message: string;
  count: number;
}

/** One page of the groups, of an agent or a shard, that match a search. */
export interface AgentPage {
  /** `trouble` says what is amiss, in a word or two. */
  rows: (TaskSummary & { trouble?: string; isShard: boolean } & Pick<TaskStatus, 'agents'>)[];
  page: number;
  pageSize: number;
  matching: number;
  /** Shards included. */
  total: number;
  shards: number;
  degraded: number;
}

/** One page of the keyed agents that match a search. */
export interface KeyedPage {
  rows: KeyedTask[];
  more: boolean;
  /** If there are no rows: what may have been meant, after a space. */
  hint?: string;
}

export interface Overview {
  time: number;
  /** Why the rest may be out of date. */
  problem?: string;
  servers: ServerCard[];
  agents: AgentPage;
  /** `degraded` counts shards. */
  types: (TypeTotals & { degraded: number })[];
  traffic: TrafficPoint[];
  /** Newest first. */
  timeline: TimelineItem[];
}

export interface AgentReport extends TaskDetails {
  time: number;
  status: TaskStatus;
}

/** The parts of an agent that may be large, cut down to text. */
export interface AgentContents {
  state: string;
  deadLetters: { id: number; time: number; message: string; error: string }[];
}

export type ServerAction = 'kill' | 'pause' | 'resume' | 'restart';

export type Action =
  | { kind: ServerAction; server: string }
  | { kind: 'call' | 'send'; name: string; handler: string; args: unknown[] }
  | { kind: 'suspend-agent' | 'resume-agent'; name: string }
  | { kind: 'lead' | 'add-replicant' | 'remove-replicant'; name: string; server: string }
  | { kind: 'cancel'; name: string; job: string }
  | { kind: 'strategy'; name: string; strategy: string }
  | { kind: 'replicas' | 'criticality' | 'resend' | 'discard'; name: string; value: number };

/** `reply` is the reply to a call, as text. */
export interface ActionResult {
  reply?: string;
}
