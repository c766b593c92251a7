import type { StrategyName, StrategySpec } from '../../agent/api/strategy-spec.js';
import { checkCount, checkKeys, checkNumber, invalid } from '../../base/check.js';
import { FIXED_LIMITS } from '../../base/limits.js';

/**
 * How replicants are shared out among agents with `strategy: 'adaptive'`. Any server may come to run
 * the replication manager, so give each the same. Wrong values are refused with INVALID_ARGUMENT.
 */
export interface AdaptiveOptions {
  /**
   * How many replicants all adaptive agents share, leaders included. Every agent has its floor even
   * if that exceeds it. Without one, each agent goes from floor to cap by its own criticality.
   */
  budget?: number;
  /** The fewest replicants of one agent, unless its `minInSync` is more. 2 by default. */
  floor?: number;
  /** The most replicants of one agent. 5 by default. */
  cap?: number;
  /** How often the manager looks at the agents. 2000 by default, and at least 10. */
  intervalMs?: number;
  /** Decides in place of the built-in policy. */
  policy?: AdaptivePolicy;
}

/**
 * Called for each adaptive agent at each interval, on the manager's server, so it must be quick and
 * synchronous. Floor, cap, budget and rate limit still apply to what it asks for. If it throws or
 * returns something else, the agent keeps what it has, and its `status().reason` says why.
 *
 * @example
 * ```ts
 * const policy: AdaptivePolicy = (agent) =>
 *   agent.type === 'Ledger' ? { replicas: 5, strategy: 'quorum', reason: 'It holds money.' } : undefined;
 * ```
 */
export type AdaptivePolicy = (
  agent: AdaptiveAgent,
  cluster: AdaptiveCluster,
) => AdaptiveDecision | undefined;

/** An adaptive agent, as the manager sees it. */
export interface AdaptiveAgent {
  readonly name: string;
  readonly type: string;
  /** From 0 to 1. */
  readonly criticality: number;
  /** Whether that comes from `setCriticality`, and not from observation. */
  readonly declared: boolean;
  readonly messagesPerSecond: number;
  /** How many agents have called or sent to it of late. */
  readonly dependants: number;
  /** What it has now. */
  readonly replicas: number;
  readonly strategy: StrategyName;
  /** What the built-in policy would give it. */
  readonly proposed: { readonly replicas: number; readonly strategy: StrategyName };
}

/** What a policy knows besides the agent. It is one object for all calls of an interval. */
export interface AdaptiveCluster {
  /** The adaptive agents whose leaders the manager can reach. */
  readonly agents: readonly AdaptiveAgent[];
  /** How many servers are up. */
  readonly servers: number;
  readonly budget: number | undefined;
  readonly floor: number;
  readonly cap: number;
}

/** What a policy wants for an agent. Whatever it leaves out is as `proposed`. */
export interface AdaptiveDecision {
  replicas?: number;
  strategy?: StrategyName | StrategySpec;
  /** For `status().reason`. */
  reason?: string;
}

/** @internal */
export interface AdaptiveSettings extends AdaptiveOptions {
  floor: number;
  cap: number;
  intervalMs: number;
}

/** @internal Checks the options, and fills in the defaults. */
export function adaptiveSettings(options: AdaptiveOptions = {}): AdaptiveSettings {
  checkKeys('Adaptive options', options, ['budget', 'floor', 'cap', 'intervalMs', 'policy']);
  const { budget, intervalMs = 2000, policy } = options;
  const most = FIXED_LIMITS.replicas;
  if (options.cap !== undefined) checkCount('adaptive.cap', options.cap, 1, most);
  const { floor = Math.min(2, options.cap ?? 2), cap = Math.max(5, floor) } = options;
  checkCount('adaptive.floor', floor, 1, options.cap ?? most);
  checkNumber('adaptive.intervalMs', intervalMs, 10, 24 * 3_600_000);
  if (budget !== undefined) checkCount('adaptive.budget', budget, 1);
  if (policy !== undefined && typeof policy !== 'function') {
    throw invalid('adaptive.policy', 'a function', policy);
  }
  return { budget, floor, cap, intervalMs, policy };
}
