import {
  DarxError,
  type DarxClient,
  type Limits,
  type RemoteTask,
  type ReplicationStrategy,
  type StartOptions,
  type StrategyName,
  type TaskClass,
  type TaskShell,
} from 'darx';
import type { TestCluster } from 'darx/testing';
import { seededRandom } from '../../../src/base/random.js';
import { Dice } from '../../../src/testing/dice.js';
import { isKeyed, reach, shardOf } from './casting.js';
import { STRATEGIES, WRAPPERS } from './strategies.js';

/** One part of the workload: some agents, the load on them, and the promises that they check. */
export interface Scene {
  /** The agents whose policy the operator may change. */
  agents: string[];
  /** Starts the load, which runs until the stage closes. */
  play(): void;
  /** Runs once the faults have ended and every call has. */
  verify(): Promise<void>;
}

/** What became of a message, as far as its sender knows. */
export type Fate<T = unknown> =
  { kind: 'done'; reply: T } | { kind: 'not-handled' } | { kind: 'unknown' };

/** The ways in which faults and small limits may end a message. Any other fails the seed. */
const EXCUSES = ['UNAVAILABLE', 'TIMEOUT', 'ABORTED', 'CLOSED', 'MAILBOX_FULL', 'SENDER_EXPIRED'];

export async function fateOf<T>(message: Promise<T>): Promise<Fate<T>> {
  try {
    return { kind: 'done', reply: await message };
  } catch (error) {
    if (error instanceof DarxError && EXCUSES.includes(error.code) && error.outcome) {
      return { kind: error.outcome };
    }
    throw error;
  }
}

/** For a handler's call: the receiver has forgotten the caller, and may or may not have run it. */
export function unlessForgotten(error: unknown): 'forgotten' {
  if (error instanceof DarxError && error.code === 'SENDER_EXPIRED' && error.outcome === 'unknown')
    return 'forgotten';
  throw error;
}

/** How often a message with this fate may have been handled. */
export function allowedRuns({ kind }: Fate): number[] {
  return { done: [1], 'not-handled': [0], unknown: [0, 1] }[kind];
}

/** Memory for one or a few keyed agents, and a short memory of which have changed. */
export function keyedLimits(dice: Dice): Partial<Limits> {
  return {
    ...(dice.chance(0.3) && { awakeBytes: dice.pick([1, 20_000]) }),
    ...(dice.chance(0.4) && { catchUpEntries: dice.pick([2, 20]) }),
  };
}

/** `simulate` varies no window where an agent has readers, as some here do. */
export function smallWindows(seed: number): Partial<Limits> {
  const dice = new Dice(seededRandom(`${seed} windows`));
  return {
    ...(dice.chance(0.4) && { windowMessages: dice.pick([1, 2, 8]) }),
    ...(dice.chance(0.3) && { windowBytes: dice.pick([64, 4096]) }),
  };
}

/** What the scenes of one seed share. */
export class Stage {
  readonly dice: Dice;
  /** The clients that send messages. Some crash, and others take their places. */
  readonly clients: DarxClient[] = [];
  open = true;
  /** Whether a keyed agent may be left to start in the midst of faults. */
  startsLate = false;
  /** Stretches the pauses of every actor, so that minutes of load stay cheap. */
  leisure = 1;
  private readonly actors: Promise<unknown>[] = [];
  /** Dice of their own, so that a seed's other choices do not depend on these. */
  private readonly subclassDice: Dice;
  /** The types that have keyed agents in this run. */
  private readonly keyed = new Map<string, TaskClass>();
  /** The share of scenes whose agents are keyed. */
  private readonly keyedShare: number;
  private tokens = 0;

  constructor(
    readonly cluster: TestCluster,
    /** Whether chaos destroys data, in which case every group needs a copy to spare. */
    readonly lossy: boolean,
    /** Whether agents forget their senders so soon that a retry may be refused. */
    readonly forgetful: boolean,
  ) {
    this.dice = new Dice(cluster.random);
    this.subclassDice = new Dice(seededRandom(`${cluster.seed} subclasses`));
    this.keyedShare = this.dice.pick([0, 0.5, 0.5, 1]);
  }

  /** Whether a clock has been wrong. */
  get skewed(): boolean {
    return this.cluster.timeline.some(({ what }) => what.startsWith('skew'));
  }

  /** Gives a type shards, unless it has them. Servers read the class when it is first used. */
  key(Type: TaskClass, policy: StartOptions = this.anyPolicy()): void {
    const { dice, keyed } = this;
    if (keyed.has(Type.type!)) return;
    keyed.set(Type.type!, Type);
    Object.assign(Type, {
      replication: { ...policy, shards: dice.pick([1, 1, 2, 3]) },
      sleepAfterMs: dice.pick([0, dice.span(1, 100), dice.span(1, 1000), 30_000]),
    });
  }

  /** Draws whether some agents are named or keyed, and gives the name for each key. */
  cast(Type: TaskClass, policy?: StartOptions): (key: string) => string {
    if (!this.dice.chance(this.keyedShare)) return (key) => key;
    this.key(Type, policy);
    return (key) => `${Type.type}/${key}`;
  }

  /** Starts an agent. Some keyed ones are left to their first message, and so are their shards. */
  async launch<T extends TaskShell>(
    Type: TaskClass<T>,
    name: string,
    policy: StartOptions = this.anyPolicy(),
  ): Promise<RemoteTask<T>> {
    const { client } = this.cluster;
    if (!isKeyed(name)) return client.startTask(Type, name, policy);
    const task = reach<T>(client, name);
    if (!this.startsLate || this.dice.chance(0.6)) await task.readState();
    return task;
  }

  /** An agent that has just been cast and launched. */
  hire<T extends TaskShell>(
    Type: TaskClass<T>,
    key: string,
    policy: StartOptions = this.anyPolicy(),
  ): Promise<RemoteTask<T>> {
    return this.launch(Type, this.cast(Type, policy)(key), policy);
  }

  /** The group that an agent is in, unless it has been promoted. */
  homeOf(name: string): string {
    return isKeyed(name) ? shardOf(name, this.keyed.get(name.split('/')[0]!)!) : name;
  }

  /** A word that nothing else in this run uses. */
  token(): string {
    return `m${++this.tokens}`;
  }

  anyClient(): DarxClient {
    return this.dice.pick(this.clients);
  }

  anyStrategy(): StrategyName | ReplicationStrategy {
    const builtIn = this.dice.pick(['passive', 'active', 'quorum'] as const);
    if (!this.subclassDice.chance(0.2)) return builtIn;
    // Chaos knows only the built-in rules for which copies a group can spare.
    return new (this.subclassDice.pick(this.lossy ? WRAPPERS : STRATEGIES))();
  }

  anyPolicy(): StartOptions {
    const { dice, cluster, lossy } = this;
    const strategy = this.anyStrategy();
    if (!lossy && dice.chance(0.05)) return { strategy: 'adaptive' };
    const wanted = dice.pick(lossy ? [3, 3, 4] : [1, 2, 2, 3, 3, 3, 3, 4, 5]);
    const replicas = Math.min(wanted, cluster.servers.length);
    return { strategy, replicas, minInSync: replicas > 1 && dice.chance(0.15) ? 2 : 1 };
  }

  /** Repeats `act` until the stage closes, with pauses of up to `pauseMs`. */
  repeat(pauseMs: number, act: () => Promise<unknown>): void {
    const loop = async (): Promise<void> => {
      for (;;) {
        await this.cluster.sleep(this.dice.random() * pauseMs * this.leisure);
        if (!this.open) return;
        await act();
      }
    };
    this.start(loop());
  }

  /** Tries again for as long as faults are in the way. */
  async insist<T>(act: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await act();
      } catch (error) {
        if (!(error instanceof DarxError && EXCUSES.includes(error.code))) throw error;
        await this.cluster.sleep(100 * this.leisure);
      }
    }
  }

  /** The stage closes only once `work` is done. */
  start(work: Promise<unknown>): void {
    this.actors.push(work);
  }

  /** Resolves once every actor has finished what it was doing. */
  async close(): Promise<void> {
    this.open = false;
    await Promise.all(this.actors);
  }
}
