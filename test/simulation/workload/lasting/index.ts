/**
 * A seed whose faults last. One to three are made, one after another, and stay while a vigil checks
 * that darx serves what it can. Idle minutes cost heartbeats, so the load is light, most faults end
 * soon after every check has been met, and a few stay for minutes.
 */
import { simulate, type SimulationResult } from 'darx/testing';
import type { Dice } from '../../../../src/testing/dice.js';
import { Account, bankScene } from '../bank.js';
import { isKeyed } from '../casting.js';
import { Invariants } from '../invariants.js';
import { jobsScene, Tally, Worker } from '../jobs.js';
import { Journal, journalScene } from '../journal.js';
import { request } from '../operator.js';
import { Saga, sagasScene } from '../sagas.js';
import { keyedLimits, smallWindows, Stage, type Scene } from '../stage.js';
import { STRATEGIES } from '../strategies.js';
import { deposeSender } from './deposed.js';
import { Beacon, Duties } from './duties.js';
import { Faults, LASTING_FAULTS, type LastingFault } from './faults.js';
import { Oracle } from './oracle.js';
import { Pump, pumpScene } from './pump.js';
import { growUnderWrites, Table, TRANSFER_LIMITS } from './transfer.js';
import { Vigil } from './vigil.js';

const AGENTS = [Beacon, Pump, Table, Journal, Account, Worker, Tally, Saga];
/** What random faults would take too many seeds to bring about. */
const STORIES = ['transfer', 'handovers', 'deposed sender'] as const;

type Plot = { kind: 'faults'; faults: LastingFault[] } | { kind: (typeof STORIES)[number] };

function anyPlot(dice: Dice): Plot {
  if (dice.chance(0.12)) return { kind: dice.pick(STORIES) };
  const drawn = dice.shuffled(LASTING_FAULTS).slice(0, dice.pick([1, 2, 2, 2, 3]));
  // A restore comes first, since it needs a name service that works and mends its own partition.
  const rank = (fault: LastingFault): number => (fault === 'names restored' ? 0 : 1);
  return { kind: 'faults', faults: drawn.sort((a, b) => rank(a) - rank(b)) };
}

export function runLasting(seed: number, dice: Dice): Promise<SimulationResult> {
  const plot = anyPlot(dice);
  const deposed = plot.kind === 'deposed sender';
  const fewSenders = deposed || (plot.kind === 'faults' && dice.chance(0.2));
  const limits = {
    unavailableMs: dice.pick([5000, 5000, 30_000]),
    ...(dice.chance(0.5) && { lagMs: 2000 }),
    ...(fewSenders && { senders: 2 }),
    ...(plot.kind !== 'handovers' && { poisonAttempts: 1000 }),
    ...(plot.kind === 'transfer' && TRANSFER_LIMITS),
    ...keyedLimits(dice),
    ...smallWindows(seed),
  };
  let invariants!: Invariants;
  return simulate(
    {
      ...{
        seed,
        agents: [...AGENTS, ...STRATEGIES],
        servers: deposed ? 4 : dice.pick([plot.kind === 'faults' ? 2 : 3, 3, 3, 4, 5]),
        limits,
      },
      timeLimitMs: 900_000,
      witness: (cluster) => (invariants = new Invariants(cluster, false)),
    },
    (cluster) => {
      const stage = new Stage(cluster, false, fewSenders);
      const oracle = new Oracle(
        cluster,
        (agent) => invariants.viewOf(stage.homeOf(agent)),
        (view) => invariants.isKnownToLeader(view),
      );
      return deposed ? deposeSender(stage) : play(stage, oracle, plot, limits.unavailableMs);
    },
  );
}

async function play(stage: Stage, oracle: Oracle, plot: Plot, patienceMs: number): Promise<void> {
  const { cluster, dice } = stage;
  const planned = plot.kind === 'faults' ? plot.faults : [];
  const nameOf = stage.cast(Beacon);
  const [focus, other] = [nameOf('beacon'), nameOf('other beacon')];
  const faults = new Faults(stage, oracle, focus);
  if (planned.includes('names restored')) await faults.backUpNames();
  stage.clients.push(cluster.client, await cluster.connect());

  const pump = await pumpScene(stage, oracle);
  const scenes: Scene[] = [pump];
  if (dice.chance(0.15)) scenes.push(await journalScene(stage, 'journal'));
  if (dice.chance(stage.forgetful ? 0.5 : 0.1)) scenes.push(await bankScene(stage));
  if (dice.chance(0.1)) scenes.push(await jobsScene(stage));
  if (dice.chance(0.1)) scenes.push(await sagasScene(stage));
  const vigil = new Vigil(stage);
  const duties = new Duties(stage, oracle, vigil);
  await duties.serve(focus, dice.chance(0.6));
  await duties.serve(other);
  if (planned.includes('clock step') || dice.chance(0.1)) {
    await duties.beat(
      nameOf('beat'),
      planned.length > 0 && planned.every((one) => one === 'clock step'),
    );
  }
  if (dice.chance(0.1)) await upsetBalance(stage);
  await cluster.settled({ tasks: [focus, other] });
  if (dice.chance(0.4)) duties.start(patienceMs);
  if (isKeyed(focus)) duties.startByKey(nameOf);
  for (const scene of scenes) scene.play();

  const checks: Promise<void>[] = [];
  faults.onIsolation = (server) => void checks.push(pump.stopsOn(server));
  if (plot.kind === 'transfer') await growUnderWrites(stage);
  if (plot.kind === 'handovers') await pump.rollOver();
  for (const fault of planned) {
    await cluster.sleep(dice.span(1, 3000));
    await faults.make(fault);
    vigil.changed();
    if (cluster.servers.length > 2) continue;
    // Until the fault is noticed, an agent can be founded with fewer replicants than it needs.
    const options = { replicas: 2, minInSync: 2 };
    stage.start(request(cluster.client.startTask(Beacon, `pair-${stage.token()}`, options)));
  }
  const withoutNames = planned.some((fault) => fault.includes('names'));
  if (planned.length > 0 && dice.chance(withoutNames ? 0.6 : 0.2)) faults.askForHandover();
  await vigil.hold(dice.chance(0.04) ? dice.between(60_000, 300_000) : dice.span(1500, 25_000));
  await Promise.all(checks);

  vigil.changed();
  await faults.end();
  await vigil.hold(0);
  pump.finish();
  await stage.close();
  await cluster.settled();
  for (const scene of scenes) await scene.verify();
  for (const agent of [focus, ...scenes.flatMap((scene) => scene.agents)])
    await cluster.assertAgree(agent);
}

/** Leaves one server with no leaders among many, so that the balancer is at work during the faults. */
async function upsetBalance({ cluster, dice }: Stage): Promise<void> {
  const names = Array.from({ length: 12 }, (_, i) => `idler-${i}`);
  await Promise.all(names.map((name) => cluster.client.startTask(Beacon, name)));
  const server = dice.pick(cluster.servers);
  await cluster.stopServer(server);
  await cluster.restart(server);
}
