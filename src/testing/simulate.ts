import { createHash } from 'node:crypto';
import { loadAgents } from '../loader/load-agents.js';
import { messageOf } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { Limits } from '../base/limits.js';
import { seededRandom } from '../base/random.js';
import { TestCluster } from './cluster.js';
import { Dice } from './dice.js';
import { logOptions } from './log-options.js';
import type { Agents, ClusterOptions, TimelineEntry, Traffic } from './options.js';
import { borrowProcess, restoreStack } from './simulation/ambient.js';
import { SimulatedBackend, type Witness } from './simulation/backend.js';
import { Scheduler } from './simulation/scheduler.js';
import { seconds } from './simulation/virtual-log.js';

/** Options of `simulate`. */
export interface SimulationOptions extends ClusterOptions {
  /** 1 by default. The environment variable `DARX_SEED` overrides both this and `seeds`. */
  seed?: number;
  /** Runs this many seeds, counting up from `seed`, and stops at the first that fails. */
  seeds?: number;
  /** The mean time that a frame travels. By default the seed picks it, from 0.3 to 6 ms. */
  latencyMs?: number;
  /**
   * By default the seed shrinks some of the limits that no agent can notice (chunks, windows, tails,
   * compaction), so that small tests reach the code for large ones. `limits` always wins.
   */
  varyLimits?: boolean;
  /** The virtual time after which a run counts as stuck, not counting `advance`. One hour by default. */
  timeLimitMs?: number;
  /** @internal */
  witness?(cluster: TestCluster): Witness;
}

/** What a simulation did. With `seeds`, figures are totals, and the timeline is the last run's. */
export interface SimulationResult {
  /** The first seed. */
  seed: number;
  seeds: number;
  /** Stands for every frame and its time. The same seed and code give the same hash. */
  traceHash: string;
  virtualMs: number;
  realMs: number;
  traffic: Traffic;
  /** How often things really happened: `takeover`, `transfer`, `retry`, `crash at before-reply`, … */
  counts: Record<string, number>;
  timeline: TimelineEntry[];
}

/** A seed that failed. `cause` is what was thrown. */
export class SimulationFailure extends Error {
  override readonly name = 'SimulationFailure';

  constructor(
    readonly seed: number,
    readonly timeline: readonly TimelineEntry[],
    cause: unknown,
  ) {
    const lines = [
      `Seed ${seed} failed: ${messageOf(cause)}`,
      ...timeline.map(({ atMs, what }) => `${seconds(atMs)} s  ${what}`),
      `Replay: run this test with DARX_SEED=${seed}, and DARX_LOG=debug to see every process's log.`,
    ];
    super(lines.join('\n'), { cause });
  }
}

/**
 * Runs `scenario` against a cluster on virtual time. The seed decides every delay, random number
 * and fault, so a failure replays exactly. Code that uses real timers, real I/O, `Date.now` or
 * `Math.random` escapes the simulation: use `cluster.sleep`, `cluster.random` and `ctx` instead.
 *
 * Rejects with a {@link SimulationFailure} if the scenario throws or gets stuck, if any exception or
 * rejection goes unhandled, or if two servers commit in one epoch.
 *
 * @example
 * ```ts
 * await simulate({ agents: [Counter], servers: 5, seeds: 100 }, async (cluster) => {
 *   const hits = await cluster.client.startTask(Counter, 'hits');
 *   cluster.chaos();
 *   await cluster.sleep(60_000);
 *   await cluster.heal();
 *   await cluster.assertAgree(hits);
 * });
 * ```
 */
export async function simulate(
  options: SimulationOptions,
  scenario: (cluster: TestCluster) => Promise<unknown>,
): Promise<SimulationResult> {
  const replay = process.env.DARX_SEED;
  const { seed = 1, seeds = 1 } = replay ? { seed: Number(replay) } : options;
  if (!Number.isSafeInteger(seed) || !Number.isSafeInteger(seeds) || seeds < 1) {
    const message = `Cannot run ${seeds} seeds from ${replay ?? seed}: give whole numbers, and at least one seed.`;
    throw new DarxError('INVALID_ARGUMENT', message);
  }
  const loaded = await withClasses(options);
  let total = await runSeed(loaded, seed, scenario);
  for (let i = 1; i < seeds; i++) total = addUp(total, await runSeed(loaded, seed + i, scenario));
  return total;
}

/** @internal */
export function addUp(a: SimulationResult, b: SimulationResult): SimulationResult {
  const counts = { ...a.counts };
  for (const [what, times] of Object.entries(b.counts)) counts[what] = (counts[what] ?? 0) + times;
  return {
    seed: a.seed,
    seeds: a.seeds + b.seeds,
    traceHash: createHash('sha256').update(`${a.traceHash}${b.traceHash}`).digest('hex').slice(-16),
    virtualMs: a.virtualMs + b.virtualMs,
    realMs: a.realMs + b.realMs,
    traffic: {
      frames: a.traffic.frames + b.traffic.frames,
      bytes: a.traffic.bytes + b.traffic.bytes,
    },
    counts,
    timeline: b.timeline,
  };
}

/** Loading a module takes real time, so it must be over before virtual time starts. */
async function withClasses(options: SimulationOptions): Promise<SimulationOptions> {
  const load = (agents: Agents) => (typeof agents === 'string' ? loadAgents(agents) : agents);
  let { servers } = options;
  if (typeof servers === 'object') {
    servers = await Promise.all(
      servers.map(async (one) => ({ ...one, agents: one.agents && (await load(one.agents)) })),
    );
  }
  return { ...options, servers, agents: await load(options.agents) };
}

async function runSeed(
  options: SimulationOptions,
  seed: number,
  scenario: (cluster: TestCluster) => Promise<unknown>,
): Promise<SimulationResult> {
  const { timeLimitMs = 3_600_000, varyLimits = true, latencyMs } = options;
  const beganAt = performance.now();
  let fail!: (error: unknown) => void;
  const failed = new Promise<never>((_, reject) => (fail = reject));
  const scheduler = new Scheduler(fail);
  const log = logOptions(options.log);
  const backend = new SimulatedBackend(scheduler, seed, { log, latencyMs }, fail);
  const limits = { ...(varyLimits && limitsOf(seed, hasReaders(options))), ...options.limits };
  const cluster = new TestCluster(backend, { ...options, seed, limits });
  backend.witness = options.witness?.(cluster) ?? {};
  const run = async (): Promise<void> => {
    await cluster.open();
    await scenario(cluster);
    await cluster.stop();
  };

  const checkTime = (): void => {
    const leftMs = timeLimitMs + scheduler.advancedMs - scheduler.monotonic();
    if (leftMs >= 1) return void scheduler.after(leftMs, checkTime);
    const message = `The scenario is stuck, or longer than timeLimitMs (${timeLimitMs} ms of virtual time). Does it wait for real I/O or a real timer?`;
    fail(new DarxError('TIMEOUT', message));
  };
  scheduler.after(timeLimitMs, checkTime);
  const giveBack = borrowProcess(fail);
  scheduler.start();
  try {
    await Promise.race([run(), failed]);
  } catch (error) {
    restoreStack(error);
    const end = { atMs: scheduler.monotonic(), what: 'the run fails' };
    throw new SimulationFailure(seed, [...cluster.timeline, end], error);
  } finally {
    scheduler.stop();
    // Rejections of the last event are reported only after it, and still belong to this run.
    await new Promise(setImmediate);
    giveBack();
  }
  return {
    seed,
    seeds: 1,
    traceHash: backend.network.traceHash,
    virtualMs: scheduler.monotonic(),
    realMs: performance.now() - beganAt,
    traffic: { ...backend.network.traffic },
    counts: backend.counts,
    timeline: [...cluster.timeline],
  };
}

function hasReaders({ agents, servers }: SimulationOptions): boolean {
  const all = [agents, ...(typeof servers === 'object' ? servers.map((one) => one.agents) : [])];
  return all.flat().some((Class) => typeof Class === 'function' && 'readers' in Class);
}

/** A call of a reader would notice a window so small that one long call fills it. */
function limitsOf(seed: number, keepWindows: boolean): Partial<Limits> {
  const dice = new Dice(seededRandom(`${seed} limits`));
  const small = {
    chunkBytes: [64, 1024],
    tailBytes: [512, 8192],
    feedBytes: [128, 4096],
    windowMessages: [1, 2, 8],
    windowBytes: [64, 4096],
    compactionBytes: [64, 2048],
    transfers: [1, 4],
  };
  return Object.fromEntries(
    Object.entries(small)
      .filter(() => dice.chance(0.4))
      .map(([limit, values]) => [limit, dice.pick(values)] as const)
      .filter(([limit]) => !keepWindows || !['windowMessages', 'windowBytes'].includes(limit)),
  );
}
