/** What it costs to read a state of many small objects, and to write a small one, beside release 1. */
import { encodeValue } from 'darx';
import { DEFAULT_LIMITS } from '../../../src/base/limits.js';
import { rowsOf } from '../rows-agent.js';
import { launchDarx } from '../subjects/darx.js';
import { launchFloor } from '../subjects/floor.js';
import { race } from './speed.js';

const ROWS = 100_000;
const PORTION = 10_000;
const PLAIN = 'structuredClone of a plain copy';
const OUTPUTS = ['a reply', 'an event', 'an effect result'];
const STRATEGIES = ['passive', 'active'];

const named = (measure, build) => `${measure}, 100,000 objects, ${build}`;
const sum = (values) => values.reduce((total, value) => total + value, 0);

export async function rows(results, runs, keep) {
  const { release1, today } = await import('../../upgrade/builds.js');
  const builds = new Map();
  for (const build of [today, release1]) builds.set(build.name, keep(await launchDarx({ build })));
  aim(results);
  await writes(results, runs, keep, builds);
  await reads(results, runs, builds);
  for (const [build, darx] of builds) await largestOutputs(results, build, darx);
}

function aim(results) {
  const against = (measure, bound) =>
    results.aim(named(measure, 'today'), named(measure, 'release 1'), '≤', bound);
  against('CPU ms, a pass', 0.333);
  for (const output of OUTPUTS) against(`CPU ms, ${output}`, 0.25);
  against('CPU ms, JSON.stringify', 0.5);
  against('MB after a pass', 0.6);
  results.aim(named('CPU ms, snapshot', 'today'), named(`CPU ms, ${PLAIN}`, 'today'), '≤', 1.5);
  results.aim('takeovers at the message limit, today', undefined, '≤', 0);
  for (const strategy of STRATEGIES) {
    results.aim(`writes/s, ${strategy}, today`, `writes/s, ${strategy}, release 1`, '≥', 1);
    results.aim(`writes/s, ${strategy}, today`, 'writes/s, floor', '≥', 0.35);
  }
}

async function writes(results, runs, keep, builds) {
  const floor = keep(await launchFloor());
  const subjects = { floor: { ...floor, wide: true } };
  for (const strategy of STRATEGIES) {
    for (const [build, darx] of builds)
      subjects[`${strategy}, ${build}`] = { ...(await darx.subject({ strategy })), wide: true };
  }
  await race(results, runs, subjects);
  await floor.stop();
}

async function filled(darx, name, count, replicas) {
  const task = await darx.client.startTask('Rows', name, { replicas });
  for (let left = count; left > 0; left -= PORTION) await task.call.fill(Math.min(left, PORTION));
  return task;
}

/** The agent has no backup, so that no takeover disturbs what release 1 is measured to take. */
async function reads(results, runs, builds) {
  const agents = [];
  for (const [build, darx] of builds) {
    const empty = await darx.gauge('liveBytes');
    const task = await filled(darx, 'rows', ROWS, 1);
    await task.call.time('a pass');
    const grown = (await darx.gauge('liveBytes')).map((bytes, i) => bytes - empty[i]);
    results.add(named('MB after a pass', build), Math.max(...grown) / 1e6);
    for (const output of OUTPUTS) await task.call[output]();
    agents.push({ build, darx, task });
  }
  for (let run = 0; run < runs; run++) {
    for (const { build, darx, task } of agents) {
      const ways = ['a pass', 'JSON.stringify', ...(build === 'today' ? ['snapshot', PLAIN] : [])];
      for (const way of ways)
        results.add(named(`CPU ms, ${way}`, build), await task.call.time(way));
      for (const output of OUTPUTS) {
        const before = sum(await darx.gauge('cpuMs'));
        await task.call[output]();
        results.add(named(`CPU ms, ${output}`, build), sum(await darx.gauge('cpuMs')) - before);
      }
    }
  }
  for (const { task } of agents) await task.terminate();
}

/** With three replicants, and as many rows as fit in one message. */
async function largestOutputs(results, build, darx) {
  // Later rows have longer numbers, so this overstates the size of a row a little.
  const rowBytes = encodeValue(rowsOf(PORTION, 3 * ROWS)).length / PORTION;
  const count = Math.floor(DEFAULT_LIMITS.messageBytes / rowBytes);
  const task = await filled(darx, 'largest', count, 3);
  await darx.whole();
  const epochOf = async () =>
    (await darx.client.listTasks()).find(({ name }) => name === 'largest').epoch;
  const before = await epochOf();
  try {
    for (const output of OUTPUTS) await task.with({ timeoutMs: 60_000 }).call[output]();
  } catch (error) {
    // Release 1 may lose one leader after another.
    if (build === 'today') throw error;
    console.error(`Release 1 gave up: ${error.message}`);
  }
  results.add(`takeovers at the message limit, ${build}`, (await epochOf()) - before);
  await darx.stop();
}
