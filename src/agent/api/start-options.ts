import { checkCount, checkKeys, checkName, checkSize, invalid } from '../../base/check.js';
import { encodeValue } from '../../base/codec.js';
import { FIXED_LIMITS, type Limits } from '../../base/limits.js';
import { specOf, type StrategyName, type StrategySpec } from './strategy-spec.js';
import type { TaskClass } from './task-shell.js';
import { isTaskClass, typeNameOf } from './task-type.js';

/** How to start an agent. An agent that already runs keeps what it has. */
export interface StartOptions {
  /** Passed to `onStart`. */
  input?: unknown;
  /** Replicants, the leader included. The default is 3. With fewer servers, each has one. */
  replicas?: number;
  /** With fewer replicants in sync the agent waits, and commits nothing. The default is 1. */
  minInSync?: number;
  /** The default is `'passive'`. */
  strategy?: StrategyName | 'adaptive' | StrategySpec;
}

/** @internal A checked `startTask`, as it goes over the wire. */
export interface StartRequest extends StartPolicy {
  name: string;
  type: string;
  /** The encoded arguments of `onStart`. */
  args: Uint8Array;
}

/** @internal */
export interface StartPolicy {
  replicas: number;
  minInSync: number;
  strategy: StrategySpec | 'adaptive';
}

/** @internal Fills in the defaults. */
export function checkPolicy(options: Omit<StartOptions, 'input'>): StartPolicy {
  const { minInSync = 1, strategy = 'passive' } = options;
  const wanted = options.replicas ?? Math.max(3, Number(minInSync) || 0);
  const replicas = checkCount('replicas', wanted, 1, FIXED_LIMITS.replicas);
  const spec = strategy === 'adaptive' ? strategy : specOf(strategy);
  const periodic = spec !== 'adaptive' && spec.updateEveryMs !== undefined;
  return {
    replicas,
    minInSync: checkCount('minInSync', minInSync, 1, periodic ? 1 : replicas),
    strategy: spec,
  };
}

/** @internal Servers check again, since any program can speak the protocol. */
export function checkStartRequest(request: StartRequest): StartRequest {
  const { args } = request;
  if (!(args instanceof Uint8Array)) throw invalid('The input', 'encoded', args);
  const policy = checkPolicy(request);
  return {
    name: checkName("An agent's name", request.name),
    type: checkName("An agent's type", request.type),
    args,
    ...policy,
  };
}

/** @internal */
export function startRequest(
  type: TaskClass | string,
  name: string,
  options: StartOptions,
  limits: Limits,
): StartRequest {
  if (typeof type !== 'string' && !isTaskClass(type)) {
    throw invalid("An agent's type", 'a subclass of TaskShell or its name', type);
  }
  checkKeys('Start options', options, ['input', 'replicas', 'minInSync', 'strategy']);
  const args = encodeValue([options.input], `the input of agent "${name}"`);
  checkSize(`the input of agent "${name}"`, args.length, limits.messageBytes);
  return checkStartRequest({
    name,
    type: typeof type === 'string' ? type : typeNameOf(type),
    args,
    ...checkPolicy(options),
  });
}
