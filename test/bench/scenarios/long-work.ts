/** Streams, readers and waits, on disk. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { each, latency, median, throughput, timed, until } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';
import { launchEtcd } from '../subjects/etcd.js';
import { pausesOf } from './faults.js';

const MOST_RUNS = 3;
const RUN_MS = 1000;
const ETCD_PAUSE = 'pause ms, etcd, SIGKILL';
/** Long enough for the client to close its channels, and for the agents to fall asleep. */
const SETTLE_MS = 4000;

/** The machine's monotonic clock, which the agents' processes share. */
const now = () => Number(process.hrtime.bigint()) / 1e6;

async function repeat(runs, work) {
  for (let run = 0; run < Math.min(runs, MOST_RUNS); run++) await work(run);
}

/** Has an agent emit `count` chunks, and gives the time that each took to its reader. */
async function delaysOf(talker, count, everyMs) {
  const job = await talker.begin.talk(count, everyMs);
  const delays = [];
  for await (const { value } of job.output()) delays.push(now() - value);
  assert.equal(delays.length, count, 'What was read is not what was emitted.');
  return delays;
}

export async function emit(results, runs, keep) {
  const darx = keep(await launchDarx({ disk: true }));
  const talker = await darx.client.startTask('Talker', 'talker');
  // Calls come at the pace of the chunks, since a process that has been idle answers more slowly.
  const paced = async (count) => {
    const times = [];
    for (; times.length < count; await sleep(5))
      times.push(await timed(() => talker.call.write('x')));
    return times;
  };
  await latency({ write: () => talker.call.write('x') }, RUN_MS);
  await delaysOf(talker, 1000, 1);
  await repeat(runs, async () => {
    results.add('p50 ms, a call every 5 ms', median(await paced(100)));
    results.add('p50 ms, emit to reader', median(await delaysOf(talker, 150, 5)));
  });
  results.aim('p50 ms, emit to reader', 'p50 ms, a call every 5 ms', '≤', 1.5);
}

export async function streams(results, runs, keep, most) {
  const darx = keep(await launchDarx({ disk: true }));
  const size = Math.min(200, Math.ceil(most / 100));
  const talkers = Array.from({ length: size }, (_, i) => darx.client.task('Talker', String(i)));
  const all = async (count) =>
    (await Promise.all(talkers.map((talker) => delaysOf(talker, count, 20)))).flat();
  const [rate, p99] = ['chunks/s each', 'p99 ms'].map((measure) => `${measure}, ${size} streams`);
  await all(75);
  await repeat(runs, async () => {
    let delays;
    const ms = await timed(async () => (delays = await all(150)));
    results.add(rate, (1000 * 150) / ms);
    results.add(p99, delays.sort((a, b) => a - b)[Math.floor(0.99 * delays.length)]);
  });
  // The time includes each job's beginning and end.
  results.aim(rate, undefined, '≥', 47);
  results.aim(p99, undefined, '≤', 100);
}

export async function streamGap(results, runs, keep) {
  if (!results.samples.has(ETCD_PAUSE)) {
    const etcd = keep(await launchEtcd());
    await pausesOf(etcd, ['SIGKILL'], results, Math.min(runs, MOST_RUNS));
    await etcd.stop();
  }
  const darx = keep(await launchDarx({ disk: true }));
  const talker = await darx.client.startTask('Talker', 'talker');
  await repeat(runs, async () => {
    const { leader } = await talker.status();
    const pid = darx.pids.get(leader);
    const job = await talker.begin.talk(150, 5);
    let [last, longest, standing] = [0, 0, 0];
    for await (const { serial, retracts } of job.output()) {
      standing += retracts ? -retracts.length : 1;
      if (retracts) continue;
      if (serial > 50) longest = Math.max(longest, now() - last);
      last = now();
      if (serial === 50) process.kill(pid, 'SIGKILL');
    }
    assert.equal(standing, 150, 'What stands is not what the last run emitted.');
    results.add('gap ms, stream, SIGKILL', longest);
    await until(() => darx.pids.get(leader) !== pid);
    await darx.whole();
  });
  results.aim('gap ms, stream, SIGKILL', ETCD_PAUSE, '≤', 0.25);
}

export async function readers(results, runs, keep) {
  const darx = keep(await launchDarx({ disk: true }));
  const writer = await darx.subject({ type: 'Talker' });
  const [talker] = writer.tasks;
  const subjects = { writes: writer, reads: { write: () => talker.call.read() } };
  for (const subject of Object.values(subjects)) await throughput(subject, RUN_MS);
  await repeat(runs, async () => {
    for (const [name, subject] of Object.entries(subjects)) {
      results.add(`${name}/s, one agent on disk`, await throughput(subject, RUN_MS));
      results.add(`p50 ms, ${name} on disk`, await latency(subject, RUN_MS / 2));
    }
  });
  await writer.verify();
  results.aim('reads/s, one agent on disk', 'writes/s, one agent on disk', '≥', 2);
  results.aim('p50 ms, reads on disk', 'p50 ms, writes on disk', '≤', 0.6);
}

/** The same agents are weighed as sleepers, and again once each has a turn that waits. */
export async function waiters(results, _, keep, most) {
  const darx = keep(await launchDarx({ disk: true }));
  const size = Math.min(most, 100_000);
  const talker = (i) => darx.client.task('Talker', String(i));
  const weigh = async (what, work) => {
    const measure = `server heap MB, ${size.toLocaleString('en')} ${what}`;
    await each(size, work);
    await sleep(SETTLE_MS);
    results.add(measure, Math.max(...(await darx.gauge('liveBytes'))) / 1e6);
    return measure;
  };
  const sleepers = await weigh('sleepers', (i) => talker(i).call.write('x'));
  let job;
  const waiting = await weigh('waiting', async (i) => {
    const begun = await talker(i).begin.wait();
    if (i === 0) job = begun;
  });
  await talker(0).signal('go', 'gone');
  assert.equal(await job.result(), 'gone');
  results.aim(waiting, sleepers, '≤', 1.1);
}
