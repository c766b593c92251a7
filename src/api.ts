/**
 * The public API without the servers: what agents and clients use. Whatever is exported here is
 * promised for good. Blocks import this file and not index.ts, because a server imports the blocks.
 */
export type { CallOptions, Calls, HandlerName, Sends, UntypedTask } from './agent/api/calls.js';
export type {
  EffectContext,
  EffectOptions,
  TaskContext,
  TaskReference,
} from './agent/api/task-context.js';
export type { ReplicationOptions } from './agent/api/keyed-options.js';
export type { Labels } from './agent/api/keys.js';
export type { Begins, Job, JobStatus, OutputPart } from './agent/api/job.js';
export type { StartOptions } from './agent/api/start-options.js';
export type { StrategyClass, StrategyName, StrategySpec } from './agent/api/strategy-spec.js';
export { TaskShell } from './agent/api/task-shell.js';
export type { ReplicantRole, StandardSchema, StateOf, TaskClass } from './agent/api/task-shell.js';
export { snapshot } from './agent/state/contents.js';

export type { Clock, Timer } from './base/clock.js';
export { decodeError, decodeValue, encodeError, encodeValue } from './base/codec.js';
export { DarxError, type ErrorCode, type Outcome } from './base/errors.js';
export type { Limits } from './base/limits.js';
export type { LogOptions } from './base/logger.js';

export type {
  BackupOptions,
  BackupProgress,
  BackupResult,
  RestoreResult,
} from './client/backup/options.js';
export { DarxClient, type DrainOptions } from './client/client.js';
export { connect, type ConnectOptions } from './client/connect.js';
export type { Mirror, MirrorOptions } from './client/mirror.js';
export { RemoteTask } from './client/remote-task.js';
export type {
  ClusterEvent,
  DeadLetter,
  KeyedStats,
  KeyedTask,
  ReplicantStatus,
  Rollback,
  ServerStats,
  ServerStatus,
  TaskDetails,
  TaskStatus,
  TaskSummary,
} from './client/status.js';
export type { Subscriber, SubscribeOptions, Subscription } from './client/subscription.js';
export type { TaskQuery } from './client/task-search.js';

export { ActiveReplicationStrategy } from './replication/strategy/active-strategy.js';
export { PassiveReplicationStrategy } from './replication/strategy/passive-strategy.js';
export { ReplicationPolicy } from './replication/strategy/policy.js';
export { QuorumReplicationStrategy } from './replication/strategy/quorum-strategy.js';
export type {
  DarxMessage,
  ReplicantInfo,
  TaskShellHandle,
} from './replication/strategy/replicant-info.js';
export { ReplicationStrategy, type Remedy } from './replication/strategy/strategy.js';

import { keepNames } from './class-names.js';
import { RemoteTask } from './client/remote-task.js';
import { ReplicationPolicy } from './replication/strategy/policy.js';
import { ReplicationStrategy } from './replication/strategy/strategy.js';

keepNames({ RemoteTask, ReplicationPolicy, ReplicationStrategy });
