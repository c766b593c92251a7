/** From readings to the policy that each adaptive agent should have, with the reason in words. */
import { inspect } from 'node:util';
import { specOf, type StrategyName, type StrategySpec } from '../../agent/api/strategy-spec.js';
import { checkCount, checkKeys, invalid } from '../../base/check.js';
import { isPeriodic, type View } from '../../replication/view/view.js';
import type {
  AdaptiveAgent,
  AdaptiveCluster,
  AdaptiveDecision,
  AdaptiveSettings,
} from './options.js';
import { allocate, type Claim } from './allocation.js';
import { criticalities } from './criticality.js';
import type { Advice, Reading } from './protocol.js';

export interface Verdict {
  view: View;
  goal: Advice['goal'];
  /** What went wrong with the user's policy. */
  failure?: string;
}

export interface Situation {
  views: readonly View[];
  readings: ReadonlyMap<string, Reading>;
  /** What is left of the budget for these agents. */
  budget: number | undefined;
  servers: number;
  /** How many servers could hold a replicant of this type. */
  room(type: string): number;
}

/** A strategy is taken up at the first value, and given up only below the second. */
const ACTIVE_CRITICALITY = [0.7, 0.55] as const;
const QUORUM_PER_SECOND = [100, 50] as const;
/** A smaller quorum survives only one failure, which is too little for a critical agent. */
const QUORUM_REPLICAS = 5;
const LONGEST_REASON = 200;

const WHY: Record<StrategyName, string> = {
  passive: '',
  active: ' Active, as it is critical.',
  quorum: ' Quorum, as it is too busy to wait for its slowest backup.',
};

export function assess(settings: AdaptiveSettings, situation: Situation): Verdict[] {
  const { views, readings, servers } = situation;
  const { budget, floor, cap, policy } = settings;
  const known = criticalities(readings);
  const claims = views.map(({ gid, type, goal }): Claim => {
    const least = Math.max(floor, goal.minInSync);
    return {
      criticality: readings.get(gid)?.declared ?? Math.round(100 * (known.get(gid) ?? 0)) / 100,
      replicas: goal.replicas,
      floor: least,
      cap: Math.max(least, Math.min(cap, situation.room(type))),
    };
  });
  const shares = allocate(claims, situation.budget);
  const agents = views.map((view, i) =>
    describe(view, readings.get(view.gid), claims[i]!.criticality, within(claims[i]!, shares[i]!)),
  );
  const cluster = Object.freeze({ agents: Object.freeze(agents), servers, budget, floor, cap });
  return views.map((view, i) => {
    const agent = agents[i]!;
    const { criticality, declared, proposed } = agent;
    const verdict = (replicas: number, strategy: StrategySpec, why: string): Verdict => {
      const reason = `${sourceOf(agent)} ${why}`;
      return { view, goal: { replicas, strategy, criticality, declared, reason } };
    };
    try {
      const wish = policy && consult(policy, agent, cluster, view);
      if (wish) return verdict(within(claims[i]!, wish.replicas), wish.strategy, wish.reason);
    } catch (error) {
      const failure = `The adaptive policy failed, so nothing changes: ${brief(textOf(error))}`;
      return { ...verdict(view.goal.replicas, view.goal.strategy, failure), failure };
    }
    const why = shareOf(proposed.replicas, claims[i]!, budget) + WHY[proposed.strategy];
    return verdict(proposed.replicas, { type: proposed.strategy }, why);
  });
}

function within({ floor, cap }: Claim, replicas: number): number {
  return Math.max(floor, Math.min(cap, replicas));
}

function describe(
  { name, type, goal }: View,
  reading: Reading | undefined,
  criticality: number,
  replicas: number,
): AdaptiveAgent {
  const messagesPerSecond = reading?.messagesPerSecond ?? 0;
  const now = goal.strategy.type;
  const busy = messagesPerSecond >= QUORUM_PER_SECOND[now === 'quorum' ? 1 : 0];
  const critical = criticality >= ACTIVE_CRITICALITY[now === 'passive' ? 0 : 1];
  const strategy = busy && replicas >= QUORUM_REPLICAS ? 'quorum' : critical ? 'active' : 'passive';
  return Object.freeze({
    name,
    type,
    criticality,
    messagesPerSecond,
    replicas: goal.replicas,
    strategy: now,
    declared: typeof reading?.declared === 'number',
    dependants: reading?.dependants.length ?? 0,
    proposed: Object.freeze({ replicas, strategy }),
  });
}

/** Throws whatever is wrong with the answer. */
function consult(
  policy: NonNullable<AdaptiveSettings['policy']>,
  agent: AdaptiveAgent,
  cluster: AdaptiveCluster,
  view: View,
): { replicas: number; strategy: StrategySpec; reason: string } | undefined {
  const answer: AdaptiveDecision | undefined = policy(agent, cluster);
  if (answer === undefined) return undefined;
  if (answer instanceof Promise) {
    answer.catch(() => {});
    throw new Error('It must not be async.');
  }
  if (Array.isArray(answer)) throw invalid('Decisions', 'an object', answer);
  checkKeys('Decisions', answer, ['replicas', 'strategy', 'reason']);
  const { replicas = agent.proposed.replicas, reason = 'As your policy asks.' } = answer;
  const strategy = specOf(answer.strategy ?? agent.proposed.strategy);
  if (typeof reason !== 'string') throw invalid('A reason', 'a string', reason);
  if (isPeriodic(strategy) && view.goal.minInSync > 1) {
    throw new Error(`Periodic backups cannot meet a minInSync of ${view.goal.minInSync}.`);
  }
  return { replicas: checkCount('replicas', replicas, 0), strategy, reason: brief(reason) };
}

function textOf(thrown: unknown): string {
  return thrown instanceof Error ? String(thrown.message) : inspect(thrown);
}

function brief(text: string): string {
  return text.length > LONGEST_REASON ? `${text.slice(0, LONGEST_REASON)}…` : text;
}

function sourceOf({ criticality, declared, messagesPerSecond, dependants }: AdaptiveAgent): string {
  if (declared) return `Criticality ${Number(criticality.toFixed(2))}, declared.`;
  const rate = Number(messagesPerSecond.toPrecision(2));
  return `Criticality ${criticality}, observed (messages a second: ${rate}, dependants: ${dependants}).`;
}

function shareOf(replicas: number, { floor, cap }: Claim, budget: number | undefined): string {
  const count = replicas === 1 ? '1 replicant' : `${replicas} replicants`;
  const pool = budget === undefined ? '' : ` of a budget of ${budget}`;
  const bound =
    replicas === floor ? ', the floor' : replicas === cap ? ', the most it may have' : '';
  return `That earns ${count}${pool}${bound}.`;
}
