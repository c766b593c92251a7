import { DarxError } from '../../base/errors.js';
import type { Env } from '../../base/env.js';
import type { ServerStats } from '../../client/status.js';
import type { Network } from '../../transport/network.js';
import type { Sandbox } from '../faults/sandbox.js';
import type { World } from '../faults/world.js';
import type { ReplicantState, TestClusterOptions, Traffic } from '../options.js';

/** The id of the built-in name server. */
export const NAMES = 'names';

type BackendName = 'grpc' | 'process' | 'simulated';

/** All that it takes to start one server, or the name server. */
export interface Launch extends Pick<
  TestClusterOptions,
  'agents' | 'ephemeral' | 'limits' | 'log' | 'adaptive' | 'etcd'
> {
  id: string;
  listen: string;
  zone?: string;
  names: string;
}

/** Why a process ended: a trap that it sprang, or a failure. Neither if it was told to. */
export interface Ending {
  trap?: number;
  error?: unknown;
}

/** One life of a server or of the name server. */
export interface Life {
  readonly pid?: number;
  /** Resolves with its address once it serves, or with `undefined` if it ends first. */
  readonly started: Promise<string | undefined>;
  /** Set by the cluster. Called once. */
  onEnd: ((ending: Ending) => void) | undefined;
  /** Crashes silently: its connections stay open until `release`. */
  crashSilently(): void;
  /** Kills it, if need be, and resolves once its port and its disk are free. */
  release(): Promise<void>;
  stop(): Promise<void>;
  pause(): void;
  resume(): void;
  /** Blocks its event loop, and resolves once that is over. */
  busy(ms: number): Promise<void>;
  /** Cuts that short, if it can. */
  relieve?(): void;
  /** If one of its writes has failed, resolves once it has ended of that, and otherwise at once. */
  succumb(): Promise<void>;
  /** Without `withState` the state may be missing. To copy it can take more heap than is left. */
  inspect(agent: string, withState: boolean): Promise<ReplicantState | undefined>;
  breakStreams(one: string, other: string | undefined): Promise<void>;
  /** Resolves once it acts on the conditions as they now are. */
  heed(): Promise<void>;
}

/** Where a cluster's processes run, and where their disks are. */
export interface Backend {
  readonly name: BackendName;
  readonly world: World;
  /** The default for `timeoutMs`. */
  readonly patienceMs: number;
  /** An address for a process to listen at, with port 0. */
  anyPort(id: string): string;
  launch(launch: Launch): Life;
  /** What a client runs on, before the sandbox is put around it. */
  client(sandbox: Sandbox, options: Pick<Launch, 'limits' | 'log'>): { env: Env; network: Network };
  /** Disks go by a process's id, or by a copy's name. */
  copyDisk(from: string, to: string): Promise<void>;
  wipeDisk(id: string): Promise<void>;
  damageDisk?(id: string): void;
  /** Lets time pass quickly, if it is virtual. */
  advance?(ms: number): Promise<void>;
  /** Hears each line of the timeline. */
  note?(what: string): void;
  /** Hears of a failure that nobody awaits. Without this, `stop()` rejects with it. */
  fail?(error: unknown): void;
  /** Hears of what a simulation's `counts` add up. */
  count?(what: string): void;
  readonly traffic?: Traffic;
  close(): Promise<void>;
}

/** The part of a running server or name server that a test cluster needs. */
export interface Service {
  readonly address: string;
  readonly stopped: Promise<DarxError | undefined>;
  stop(): Promise<void>;
  /** Lets go of all that a dead process would. */
  halt(): void;
  inspect?(agent: string): ReplicantState | undefined;
  /** The name of the agent's own group, or of its shard. */
  groupNameOf?(agent: string): string | undefined;
  stats?(): ServerStats;
}

export function unsupported(backend: BackendName, fault: string, wayOut: string): DarxError {
  return new DarxError('UNSUPPORTED', `The ${backend} back end cannot ${fault}. ${wayOut}.`);
}
