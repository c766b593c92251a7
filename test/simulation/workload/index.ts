/**
 * One seed of darx's own simulation. The seed picks a cluster, limits, some scenes, an operator or
 * none, and a mix of faults. After the faults end, every call must end, every group must heal, and
 * each scene checks its promises.
 */
import assert from 'node:assert/strict';
import { simulate, type FaultKind, type SimulationResult, type TestCluster } from 'darx/testing';
import { Counter } from '../../../agents/counter.js';
import { seededRandom } from '../../../src/base/random.js';
import { Dice } from '../../../src/testing/dice.js';
import { Alarm, alarmsScene } from './alarms.js';
import { Account, bankScene } from './bank.js';
import { keepBusy } from './busy.js';
import { reach } from './casting.js';
import { controlsScene, Desk } from './controls.js';
import { cycleScene, Partner } from './cycle.js';
import { Invariants } from './invariants.js';
import { jobsScene, Tally, Worker } from './jobs.js';
import { Journal, journalScene } from './journal.js';
import { runLasting } from './lasting/index.js';
import { livesScene, Phoenix } from './lives.js';
import { Mayfly, mayfliesScene } from './mayflies.js';
import { operate, reshape } from './operator.js';
import { PeriodicJournal, periodicScene } from './periodic.js';
import { Saga, sagasScene } from './sagas.js';
import { keyedLimits, smallWindows, Stage, type Scene } from './stage.js';
import { Gazette, readFromStaleLeader } from './stale-leader.js';
import { strandStraggler } from './straggler.js';
import { isZoned, STRATEGIES } from './strategies.js';
import { upgrade } from './upgrade.js';

const AGENTS = [
  Journal,
  Account,
  Worker,
  Tally,
  Alarm,
  Mayfly,
  Desk,
  Partner,
  Counter,
  Phoenix,
  Saga,
  Gazette,
  PeriodicJournal,
];
const WITH_DATA_LOSS: FaultKind[] = ['lose-disk', 'crash', 'crash-point', 'pause', 'partition'];
/** The share of seeds whose faults last, in place of chaos. */
const LASTING = 0.14;

export function runSeed(seed: number): Promise<SimulationResult> {
  const dice = new Dice(seededRandom(`${seed} workload`));
  if (dice.chance(LASTING)) return runLasting(seed, dice);
  const ephemeral = dice.chance(0.1);
  const lossy = ephemeral || dice.chance(0.15);
  const zones = dice.chance(0.2);
  const servers = Array.from({ length: dice.pick([3, 3, 4, 5]) }, (_, i) => ({
    zone: zones ? `z${i % 2}` : undefined,
  }));
  const limits = {
    // Chaos kills leaders under innocent messages, which must not be set aside for it.
    poisonAttempts: 1000,
    ...(dice.chance(0.15) && { mailboxMessages: 4 }),
    ...(dice.chance(0.25) && { idempotencyKeys: 1 }),
    ...(dice.chance(0.3) && { lagMs: 1000 }),
    ...(dice.chance(0.2) && { unavailableMs: 3000 }),
    ...keyedLimits(dice),
    ...smallWindows(seed),
    // It is also how long the tombstone of a keyed agent stays.
    ...(dice.chance(0.15) && { callTimeoutMs: 3000 }),
  };
  const fewSenders = dice.chance(0.15);
  return simulate(
    {
      ...{ seed, agents: [...AGENTS, ...STRATEGIES], servers, ephemeral },
      limits: { ...limits, ...(fewSenders && { senders: 2 }) },
      timeLimitMs: 400_000,
      witness: (cluster) => new Invariants(cluster, lossy),
    },
    (cluster) => play(new Stage(cluster, lossy, fewSenders), ephemeral),
  );
}

async function play(stage: Stage, ephemeral: boolean): Promise<void> {
  const { cluster, dice, lossy } = stage;
  stage.clients.push(cluster.client, await cluster.connect());
  stage.startsLate = true;
  const scenes: Scene[] = [await journalScene(stage, 'journal')];
  const journal = scenes[0]!.agents[0]!;
  if (dice.chance(0.2)) scenes.push(await journalScene(stage, 'diary'));
  if (dice.chance(0.3)) scenes.push(await bankScene(stage));
  if (dice.chance(0.3)) scenes.push(await jobsScene(stage));
  if (dice.chance(0.3)) scenes.push(await sagasScene(stage));
  if (dice.chance(0.3)) scenes.push(await alarmsScene(stage));
  if (dice.chance(0.2) && !lossy) scenes.push(await periodicScene(stage));
  if (dice.chance(0.2) && !lossy) scenes.push(await mayfliesScene(stage));
  if (dice.chance(0.15) && !lossy) scenes.push(await controlsScene(stage));
  if (dice.chance(0.2) && !lossy) scenes.push(livesScene(stage));
  if (dice.chance(0.05)) scenes.push(await cycleScene(stage));

  for (const scene of scenes) scene.play();
  const agents = scenes.flatMap((scene) => scene.agents);
  if (dice.chance(0.5)) operate(stage, agents);
  if (dice.chance(0.15) && !lossy) reshape(stage);
  else if (dice.chance(0.1) && !lossy) scenes.push(upgrade(stage, AGENTS, journal));
  if (dice.chance(0.2)) stage.repeat(3000, () => replaceClient(stage));
  // Most runs are short and dense, since a short timeline is one that a person can follow.
  const long = dice.chance(0.1);
  const faults = lossy && !ephemeral ? WITH_DATA_LOSS : undefined;
  cluster.chaos({ faults, everyMs: long ? undefined : dice.span(120, 600) });
  await cluster.sleep(long ? dice.between(5000, 15_000) : dice.between(1500, 3500));
  const closed = stage.close();
  await cluster.heal();
  await closed;
  if (dice.chance(0.1) && !ephemeral) await restartAll(stage);
  await cluster.settled();

  if (dice.chance(0.03)) await outlastPartition(stage, journal);
  for (const scene of scenes) await scene.verify();
  for (const agent of agents) await cluster.assertAgree(agent);
  if (dice.chance(0.04)) await readFromStaleLeader(stage);
  else if (dice.chance(0.08) && !lossy) await strandStraggler(stage);
  else if (dice.chance(0.06)) await keepBusy(stage);
}

/** Whatever is due after this is found on disk. */
async function restartAll({ cluster }: Stage): Promise<void> {
  for (const server of cluster.servers) await cluster.crash(server);
  await cluster.heal();
}

async function replaceClient({ cluster, clients, dice }: Stage): Promise<void> {
  const fresh = await cluster.connect().catch(() => undefined);
  if (fresh) await cluster.crash(clients.splice(1, 1, fresh)[0]!, { silent: dice.chance(0.5) });
}

/** A lasting partition between two servers must end in one leader that serves, and not in a duel. */
async function outlastPartition({ cluster, dice }: Stage, name: string): Promise<void> {
  const journal = reach<Journal>(cluster.client, name);
  await journal.call.length();
  const { leader, replicants, minInSync, shard = name } = await journal.status();
  const backups = replicants.filter(({ server }) => server !== leader);
  const voters = replicants.filter(({ updateEveryMs }) => !updateEveryMs).length;
  const quorum = replicants.filter(({ strategy }) => strategy === 'quorum').length;
  // The group must be able to do without one of the two.
  if (voters <= minInSync || (quorum > 0 && voters < 3) || replicants.some(isZoned)) return;
  const [from, to] = dice.shuffled([leader, dice.pick(backups).server]);
  const mend = await cluster.partition(from!, to!, { oneWay: dice.chance(0.7) });
  await cluster.sleep(8000);
  // Not by their times, which may come from clocks that were wrong.
  const takeovers = async (): Promise<string[]> =>
    (await cluster.client.stats())
      .flatMap(({ events }) => events)
      .filter(({ kind, agent }) => kind === 'takeover' && agent === shard)
      .map(({ message }) => message);
  const earlier = await takeovers();
  await assertServes(cluster, name, 8000);
  const later = (await takeovers()).filter((takeover) => !earlier.includes(takeover));
  assert.deepEqual(later, [], `two servers duel for "${name}"`);
  await mend();
  await cluster.settled();
}

async function assertServes(cluster: TestCluster, name: string, forMs: number): Promise<void> {
  const journal = cluster.client.findTask<Journal>(name).with({ timeoutMs: 2000 });
  for (let ms = 0; ms < forMs; ms += 1000) {
    await journal.call.length();
    await cluster.sleep(1000);
  }
}
