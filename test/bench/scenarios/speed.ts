/** Throughput and latency. All subjects are up together and take turns, so that drift hits all alike. */
import { latency, throughput } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';
import { launchEtcd } from '../subjects/etcd.js';
import { launchFloor } from '../subjects/floor.js';

const WARM_MS = 2000;
const RUN_MS = 1500;

export async function race(results, runs, subjects) {
  for (const subject of Object.values(subjects)) {
    await throughput(subject, WARM_MS);
    if (!subject.wide) await latency(subject, WARM_MS / 2);
  }
  for (let run = 0; run < runs; run++) {
    for (const [name, subject] of Object.entries(subjects)) {
      results.add(`writes/s, ${name}`, await throughput(subject, RUN_MS));
      if (!subject.wide) results.add(`p50 ms, ${name}`, await latency(subject, RUN_MS / 2));
    }
  }
  for (const subject of Object.values(subjects)) await subject.verify?.();
}

export async function memory(results, runs, keep) {
  const [floor, darx] = [keep(await launchFloor()), keep(await launchDarx())];
  const subjects = { floor };
  for (const strategy of ['passive', 'active']) {
    subjects[`${strategy} in memory`] = await darx.subject({ strategy });
    const many = await darx.subject({ strategy, agents: 1000 });
    subjects[`${strategy} in memory, 1,000 agents`] = { ...many, wide: true };
  }
  await race(results, runs, subjects);
}

export async function disk(results, runs, keep) {
  const [etcd, darx] = [keep(await launchEtcd()), keep(await launchDarx({ disk: true }))];
  await race(results, runs, {
    etcd,
    'passive on disk': await darx.subject(),
    'active on disk': await darx.subject({ strategy: 'active' }),
  });
}

export async function map(results, runs, keep) {
  const darx = keep(await launchDarx());
  const subjects = {};
  for (const strategy of ['passive', 'active']) {
    for (const size of [10, 100_000]) {
      const subject = await darx.subject({ type: 'Table', strategy });
      for (let rows = 0; rows < size; rows += 5000) {
        await subject.tasks[0].call.fill(Math.min(size, 5000), '.'.repeat(64));
      }
      subjects[`${strategy} Map of ${size.toLocaleString('en')}`] = { ...subject, wide: true };
    }
  }
  await race(results, runs, subjects);
}
