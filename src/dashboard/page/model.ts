/**
 * What the page and its routes under /ui say to each other. Both ship together, so none of it is
 * promised. It imports nothing, so that the page compiles apart from Node's types. `Replicant`,
 * `Group` and `AgentReport` therefore repeat what the page reads of client/status.ts, and the routes
 * stop compiling if the two drift apart.
 */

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

export interface Replicant {
  server: string;
  role: 'leader' | 'backup';
  strategy: string;
  updateEveryMs?: number;
  inSync: boolean;
}

export interface Group {
  name: string;
  type: string;
  epoch: number;
  replicants: Replicant[];
  replicas: number;
  strategy: string;
  criticality?: number;
  reason: string;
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
  kind: string;
  agent?: string;
  message: string;
  count: number;
}

/** One page of the agents that match a search. */
export interface AgentPage {
  /** `trouble` says what is amiss, in a word or two. */
  rows: (Group & { trouble?: string })[];
  page: number;
  pageSize: number;
  matching: number;
  total: number;
  degraded: number;
}

export interface Overview {
  time: number;
  /** Why the rest may be out of date. */
  problem?: string;
  servers: ServerCard[];
  agents: AgentPage;
  traffic: TrafficPoint[];
  /** Newest first. */
  timeline: TimelineItem[];
}

export interface AgentReport {
  time: number;
  status: Group & {
    suspended: boolean;
    version: number;
    index: number;
    mailbox: number;
    outbox: number;
    timers: number;
    blocked?: string;
    rollback?: { index: number; time: number };
  };
  handlers: string[];
  mailbox: { handler: string; attempts: number }[];
  timers: { handler: string; dueAt: number; everyMs?: number }[];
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
  | { kind: 'strategy'; name: string; strategy: string }
  | { kind: 'replicas' | 'criticality' | 'resend' | 'discard'; name: string; value: number };

/** `reply` is the reply to a call, as text. */
export interface ActionResult {
  reply?: string;
}
