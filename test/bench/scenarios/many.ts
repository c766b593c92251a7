/** Very many agents of about 200 bytes, on disk. One population grows, and is measured on its way. */
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { each, longestPause, median, throughput, timed, until } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';
import { launchEtcd } from '../subjects/etcd.js';
import { Population } from '../subjects/population.js';
import { pausesOf } from './faults.js';

const MOST_RUNS = 3;
const RUN_MS = 1500;
const IDLE_MS = 10_000;
/** V8 collects the heap of a quiet process by itself, about 100 s after its last full collection. */
const SETTLE_MS = 120_000;
const CALLERS = 200;
const ETCD_PAUSE = 'pause ms, etcd, SIGKILL';
const ETCD_WRITES = 'writes/s, etcd';
const EMPTY_RESTART = 'restart to first reply ms, empty';

const count = (size) => size.toLocaleString('en');
const at = (measure, size) => `${measure}, ${count(size)} keyed`;
const keyedAgents = (darx, most) =>
  new Population(most, (i) => darx.client.task('Profile', `user ${i}`));

async function repeat(runs, work) {
  for (let run = 0; run < Math.min(runs, MOST_RUNS); run++) await work(run);
}

export async function keyed(results, runs, keep, most) {
  await measureBases(results, runs, keep);
  const darx = keep(await launchDarx({ disk: true }));
  const agents = keyedAgents(darx, most);
  const sizes = [1000, 10_000, 100_000].filter((size) => size < most).concat(most);
  const before = sizes.at(-2);
  let seconds = 0;
  for (const size of sizes) {
    const add = (measure, value) => results.add(at(measure, size), value);
    const added = size - agents.size;
    const ms = await timed(() => agents.growTo(size));
    add('first messages/s', (1000 * added) / ms);
    add('all made s', (seconds += ms / 1000));
    if (size === before || size === most) await atRest(darx, add);
    if (size === most) {
      await waking(agents, add);
      await spreadWrites(darx, agents, runs, add);
    }
    if (size === 1000 || size >= 100_000 || size === most) {
      await repeat(runs, async () => add('pause ms', await pauseAmongShards(darx, agents)));
    }
    if (size === 10_000 || size === most) {
      await repeat(runs, async (run) => add('in sync again ms', await catchUp(darx, agents, run)));
    }
  }
  await repeat(runs, async () => {
    results.add(at('restart to first reply ms', most), await restart(darx, agents));
  });
  aimAtKeyedTargets(results, before, most);
}

function aimAtKeyedTargets(results, before, most) {
  const aim = (measure, ...target) => results.aim(at(measure, most), ...target);
  aim('first messages/s', ETCD_WRITES, '≥', 3);
  aim('writes/s to many awake', at('writes/s to one named', most), '≥', 0.5);
  aim('p50 ms asleep', at('p50 ms awake', most), '≤', 1.5);
  aim('pause ms', ETCD_PAUSE, '≤', 0.25);
  aim('pause ms', at('pause ms', 1000), '≤', 1.25);
  aim('restart to first reply ms', EMPTY_RESTART, '≤', 2);
  aim('server RssAnon MB', undefined, '≤', 200);
  aim('in sync again ms', at('in sync again ms', 10_000), '≤', 2);
  aim('idle % of a core', undefined, '≤', 2);
  aim('name files written while idle', undefined, '≤', 0);
  if (!before) return;
  const [less, more] = [before, most].map((size) => results.median(at('server RssAnon MB', size)));
  results.add(at('bytes a further sleeper', most), (1e6 * (more - less)) / (most - before));
  aim('bytes a further sleeper', undefined, '≤', 20);
  aim('client heap MB', at('client heap MB', before), '≤', 1.1);
  aim('all made s', at('all made s', before), '≤', most / before);
  aim('disk MB', at('disk MB', before), '≤', most / before);
}

/** A takeover is one swap for each shard whatever it holds, so a smaller population serves here. */
export async function keyedOnEtcd(results, runs, keep, most) {
  await measureBases(results, runs, keep);
  const etcd = keep(await launchEtcd());
  const darx = keep(await launchDarx({ disk: true, names: etcd.cluster.url }));
  const size = Math.min(most, 100_000);
  const agents = keyedAgents(darx, size);
  await agents.growTo(size);
  const measure = at('pause ms, names in etcd', size);
  await repeat(runs, async () => results.add(measure, await pauseAmongShards(darx, agents)));
  results.aim(measure, ETCD_PAUSE, '≤', 0.25);
}

/** Agents with groups of their own. One death only, since their leaders take long to spread again. */
export async function named(results, runs, keep, most) {
  await measureBases(results, runs, keep);
  const darx = keep(await launchDarx({ disk: true }));
  const size = Math.min(most, 10_000);
  const agents = new Population(size, (i) => darx.client.findTask(`user ${i}`));
  await each(size, (i) => darx.client.startTask('Profile', `user ${i}`));
  await agents.growTo(size);
  const [pause, restarted] = ['pause ms', 'restart to first reply ms'].map(
    (measure) => `${measure}, ${count(size)} named`,
  );
  // The callers go on for as long as the takeovers may.
  results.add(pause, await pauseAtDeath(darx, agents, 5000));
  await repeat(runs, async () => results.add(restarted, await restart(darx, agents)));
  results.aim(pause, ETCD_PAUSE, '≤', 1);
  results.aim(restarted, EMPTY_RESTART, '≤', 3);
}

/** What the targets are ratios to, unless an earlier scenario has measured it. */
async function measureBases(results, runs, keep) {
  const lacks = (measure) => !results.samples.has(measure);
  if (lacks(ETCD_WRITES) || lacks(ETCD_PAUSE)) {
    const etcd = keep(await launchEtcd());
    await throughput(etcd, RUN_MS);
    await repeat(runs, async () => results.add(ETCD_WRITES, await throughput(etcd, RUN_MS)));
    await pausesOf(etcd, ['SIGKILL'], results, Math.min(runs, MOST_RUNS));
    await etcd.stop();
  }
  if (lacks(EMPTY_RESTART)) {
    const darx = keep(await launchDarx({ disk: true }));
    await darx.client.startTask('Profile', 'only');
    const one = new Population(1, () => darx.client.findTask('only'));
    await one.growTo(1);
    await repeat(runs, async () => results.add(EMPTY_RESTART, await restart(darx, one)));
    await darx.stop();
  }
}

/** Waits until every agent has fallen asleep by itself. No server is made to collect its garbage. */
async function atRest(darx, add) {
  for (const { name } of await darx.client.listShards()) {
    const shard = darx.client.findTask(name);
    await until(async () => (await shard.status()).agents.awake === 0);
  }
  const since = Date.now();
  add('server RssAnon MB at first', Math.max(...darx.ownBytes()) / 1e6);
  await sleep(SETTLE_MS);
  const before = await darx.gauge('cpuMs');
  await sleep(IDLE_MS);
  const spent = (await darx.gauge('cpuMs')).map((cpuMs, i) => cpuMs - before[i]);
  add('idle % of a core', (100 * Math.max(...spent)) / IDLE_MS);
  const written = darx.files('names').filter(({ mtimeMs }) => mtimeMs > since);
  add('name files written while idle', written.length);
  add('server RssAnon MB', Math.max(...darx.ownBytes()) / 1e6);
  add('disk MB', darx.files('s1').reduce((sum, { blocks }) => sum + 512 * blocks, 0) / 1e6);
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  add('client heap MB', process.memoryUsage().heapUsed / 1e6);
}

/** All sleep, so of two calls to an agent the first wakes it, and the second finds it awake. */
async function waking(agents, add) {
  const [asleep, awake] = [[], []];
  const step = Math.floor(agents.size / 1000);
  for (let i = 0; i < 1000; i++) {
    for (const times of [asleep, awake]) times.push(await timed(() => agents.writeTo(i * step)));
  }
  add('p50 ms asleep', median(asleep));
  add('p50 ms awake', median(awake));
}

async function spreadWrites(darx, agents, runs, add) {
  const awake = Math.min(agents.size, 10_000);
  const subjects = {
    'many awake': agents.inTurn(awake),
    'one keyed': agents.inTurn(1),
    'one named': await darx.subject({ type: 'Profile' }),
  };
  for (const subject of Object.values(subjects)) await each(awake, () => subject.write());
  await repeat(runs, async () => {
    for (const [name, subject] of Object.entries(subjects)) {
      add(`writes/s to ${name}`, await throughput(subject, RUN_MS));
    }
  });
  await subjects['one named'].verify();
  await subjects['one named'].tasks[0].terminate();
}

/** Spreads the leaders first, as the balancer would in time, so that each death takes a third. */
async function pauseAmongShards(darx, agents) {
  for (const [i, { name }] of (await darx.client.listShards()).entries()) {
    await darx.client.findTask(name).setLeaderAt(`s${1 + (i % 3)}`);
  }
  return pauseAtDeath(darx, agents, 1000);
}

async function pauseAtDeath(darx, agents, afterMs) {
  const [victim] = (await darx.client.servers()).sort((a, b) => b.leaders - a.leaders);
  return withDeathOf(darx, victim.id, (kill) =>
    longestPause(agents, kill, { callers: CALLERS, afterMs }),
  );
}

/** From the start of the process of a server that has missed 1,000 writes, until every group has it. */
async function catchUp(darx, agents, run) {
  const id = `s${1 + (run % 3)}`;
  await withDeathOf(darx, id, (kill) => (kill(), each(1000, () => agents.write())));
  return performance.now() - darx.restartedAt.get(id);
}

/** The server that `work` kills stays dead until it is done. Resolves once the server is in sync. */
async function withDeathOf(darx, id, work) {
  const pid = darx.pids.get(id);
  const result = await darx.withoutRestarts(() => work(() => process.kill(pid, 'SIGKILL')));
  await until(() => darx.pids.get(id) !== pid);
  await darx.whole();
  return result;
}

/** From the start of the launcher to the reply of a random agent. */
async function restart(darx, agents) {
  await darx.halt();
  return timed(async () => {
    await darx.start();
    await agents.write();
  });
}
