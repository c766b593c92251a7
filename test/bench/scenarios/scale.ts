/** How time and memory grow. Memory is a server's heap and buffers after a full collection. */
import { setTimeout as sleep } from 'node:timers/promises';
import { each, payload, throughput, timed } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';
import { launchEtcd } from '../subjects/etcd.js';

const IDLE_MS = 10_000;
/** Long enough for the client to close its ports, which is when an agent is truly idle. */
const SETTLE_MS = 13_000;

const most = async (darx) => Math.max(...(await darx.gauge('liveBytes')));

export async function agents(results, _, keep) {
  for (const count of [10_000, 100_000]) {
    const label = `${count.toLocaleString('en')} agents`;
    const darx = keep(await launchDarx({ disk: true }));
    const empty = await most(darx);
    let subject;
    const ms = await timed(async () => {
      subject = await darx.subject({ agents: count });
      await each(count, () => subject.write());
    });
    results.add(`start and write s, ${label}`, ms / 1000);
    await subject.verify();
    await sleep(SETTLE_MS);

    const before = await darx.gauge('cpuMs');
    await sleep(IDLE_MS);
    const spent = (await darx.gauge('cpuMs')).map((cpuMs, i) => cpuMs - before[i]);
    results.add(`idle % of a core, ${label}`, (100 * Math.max(...spent)) / IDLE_MS);
    results.add(`false takeovers, ${label}`, await darx.eventCount('takeover'));
    // Last, since so long a collection makes the servers suspect each other.
    results.add(`KB a replicant, ${label}`, ((await most(darx)) - empty) / count / 1000);
    await darx.stop();
  }
}

export async function state(results, _, keep) {
  for (const rows of [100_000, 1_000_000]) {
    const label = `${rows.toLocaleString('en')} rows`;
    const darx = keep(await launchDarx({ disk: true }));
    const empty = await most(darx);
    const task = await darx.client.startTask('Table', 'table', { replicas: 2 });
    const fill = () => each(rows / 5000, () => task.call.fill(5000, payload()), 2);
    const { replicants } = await task.status();
    const spare = ['s1', 's2', 's3'].find((id) => !replicants.some(({ server }) => server === id));
    results.add(`fill s, ${label}`, (await timed(fill)) / 1000);
    results.add(`transfer s, ${label}`, (await timed(() => task.replicateTo(spare))) / 1000);
    results.add(`MB, ${label}`, ((await most(darx)) - empty) / 1e6);
    await darx.stop();
  }
}

/** Full load with no fault, for ten minutes and ten million writes at least. */
export async function soak(results, _, keep) {
  const darx = keep(await launchDarx({ disk: true }));
  const subjects = [await darx.subject(), await darx.subject({ strategy: 'active' })];
  const write = (i) => subjects[i % 2].write();
  let [done, seconds] = [0, 0];
  for (const total of [1e6, 1e7]) {
    seconds += (await timed(() => each(total - done, write))) / 1000;
    done = total;
    results.add(`s, ${total / 1e6} million writes`, seconds);
    results.add(`MB, after ${total / 1e6} million writes`, (await most(darx)) / 1e6);
  }
  await throughput({ write }, Math.max(0, 600 - seconds) * 1000);
  for (const subject of subjects) await subject.verify();
  results.add('false takeovers in 10 minutes', await darx.eventCount('takeover'));
  results.add('false suspicions in 10 minutes', await darx.eventCount('suspect'));
}

export async function start(results, runs, keep) {
  for (let run = 0; run < runs; run++) {
    let darx, etcd;
    const toFirstReply = {
      async darx() {
        darx = keep(await launchDarx({ disk: true }));
        await (await darx.subject()).write();
      },
      async etcd() {
        etcd = keep(await launchEtcd());
        await etcd.write(0);
      },
    };
    results.add('start to first reply ms, darx', await timed(toFirstReply.darx));
    await darx.stop();
    results.add('start to first reply ms, etcd', await timed(toFirstReply.etcd));
    await etcd.stop();
  }
}
