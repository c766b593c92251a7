import type {
  AdaptiveOptions,
  DarxClient,
  EtcdOptions,
  Limits,
  LogOptions,
  StrategyClass,
  TaskClass,
} from '../index.js';
import type { CrashPoint } from '../replication/test-hooks.js';

export type { CrashPoint };

/** Agents and strategies as classes, or the path of an agents module. The `'process'` back end takes only a path. */
export type Agents = readonly (TaskClass | StrategyClass)[] | string;

/** One server of a test cluster. What is left out comes from the cluster's options. */
export interface TestServerOptions {
  /** `s1`, `s2`, … by default. */
  id?: string;
  zone?: string;
  agents?: Agents;
}

/** What `TestCluster.start` and `simulate` have in common. */
export interface ClusterOptions {
  agents: Agents;
  /** How many servers, or each one's options. Three by default. */
  servers?: number | readonly TestServerOptions[];
  /** Servers keep nothing on disk, so a crash loses all that one holds. The name server has a disk. */
  ephemeral?: boolean;
  /** For servers and clients alike. */
  limits?: Partial<Limits>;
  /** Silent by default, or at the level that the environment variable `DARX_LOG` names. */
  log?: LogOptions;
  adaptive?: AdaptiveOptions;
}

/** Options of `TestCluster.start`. */
export interface TestClusterOptions extends ClusterOptions {
  /** `'grpc'` (the default) runs all in this process; `'process'` gives each server its own. */
  backend?: 'grpc' | 'process';
  /** The URL of a name service that runs elsewhere, such as etcd. No fault can be aimed at it. */
  names?: string;
  etcd?: EtcdOptions;
  /** Seeds `cluster.random` and `chaos()`. Real time still makes each run differ. */
  seed?: number;
}

/** A process: a server's id, `'names'` for the name server, or a client of the cluster or its id. */
export type Target = string | DarxClient;

/** An agent: its name, or its `RemoteTask`. */
export type TaskName = string | { readonly name: string };

/** A server counts as running from the moment that it is launched. */
export type ProcessState = 'running' | 'paused' | 'down';

/** What `copyDisk` took. It is good until the cluster stops. */
export interface DiskCopy {
  readonly of: string;
  readonly serial: number;
}

/** Options of `restart`. */
export interface RestartOptions {
  /** `'keep'` by default. Only a simulation can make a disk `'damaged'`: one row fails its checksum. */
  disk?: 'keep' | 'wipe' | 'damaged' | DiskCopy;
  /** Other code, from now on. */
  agents?: Agents;
  /** Comes back at another address. */
  newPort?: boolean;
}

/** A crash that waits for a server to reach its point. It happens once. */
export interface Trap {
  /** Resolves with the id of the server that crashed. It never settles if none does. */
  readonly sprung: Promise<string>;
  disarm(): Promise<void>;
}

/** Narrows a trap. By default any server springs it, for any agent. */
export interface TrapOptions {
  task?: TaskName;
  server?: string;
}

/** One server's copy of an agent. */
export interface ReplicantState<State = unknown> {
  role: 'leader' | 'backup' | 'recovering' | 'joiner';
  /** Whether the view that this server knows lists it. */
  member: boolean;
  periodic: boolean;
  epoch: number;
  /** The last entry that it holds. */
  index: number;
  state: State;
}

/** A line of the cluster's timeline. */
export interface TimelineEntry {
  /** Since the cluster started. */
  atMs: number;
  what: string;
}

/** What has crossed the simulated network. Heartbeats are frames of no bytes. */
export interface Traffic {
  frames: number;
  bytes: number;
}

/** How long to wait before rejecting with TIMEOUT: 30 s of real time, or 120 s of virtual time. */
export interface WaitOptions {
  timeoutMs?: number;
}

/** A kind of fault that `chaos()` draws. docs/testing.md describes each. */
export type FaultKind =
  | 'crash'
  | 'crash-point'
  | 'crash-all'
  | 'restart'
  | 'pause'
  | 'busy'
  | 'partition'
  | 'delay'
  | 'break'
  | 'skew'
  | 'slow-disk'
  | 'fail-disk'
  | 'lose-disk';

/** Options of `chaos()`. */
export interface ChaosOptions {
  /** The kinds to draw from. By default the seed picks a mix of all but `'lose-disk'`. */
  faults?: readonly FaultKind[];
  /** The mean time between faults. By default the seed picks it, from 200 ms to 2 s. */
  everyMs?: number;
  /** Processes to leave alone. Chaos never crashes a client, but it pauses and cuts off any. */
  spare?: readonly Target[];
}
