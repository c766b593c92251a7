/**
 * Break your agents on purpose, under any test runner.
 *
 * @packageDocumentation
 */
export { TestCluster } from './cluster.js';
export { History } from './history.js';
export { checkLinearizable } from './linearizable.js';
export type { Linearizability, Model, Operation } from './linearizable.js';
export type {
  Agents,
  ChaosOptions,
  ClusterOptions,
  CrashPoint,
  DiskCopy,
  FaultKind,
  ProcessState,
  ReplicantState,
  RestartOptions,
  Target,
  TaskName,
  TestClusterOptions,
  TestServerOptions,
  TimelineEntry,
  Traffic,
  Trap,
  TrapOptions,
  WaitOptions,
} from './options.js';
export { simulate, SimulationFailure } from './simulate.js';
export type { SimulationOptions, SimulationResult } from './simulate.js';

import { keepNames } from '../class-names.js';
import { TestCluster } from './cluster.js';

keepNames({ TestCluster });
