import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';

const agents = fileURLToPath(new URL('fixtures/scheduler.ts', import.meta.url));

describe('real processes with disks', () => {
  let cluster: TestCluster;
  before(async () => void (cluster = await TestCluster.start({ agents, backend: 'process' })));
  after(() => cluster.stop());

  it('keep every acknowledged message, reply and timer through kill -9 of all, on other ports', async () => {
    const start = (strategy) => cluster.client.startTask('Scheduler', strategy, { strategy });
    const tasks = await Promise.all(['passive', 'active', 'quorum'].map(start));
    const tallies = tasks.map(() => ({ acknowledged: 0 }));
    const keyed = (task) => task.with({ idempotencyKey: 'k' }).call.note('keyed', 0);
    for (const task of tasks) {
      await keyed(task);
      await task.call.tickEvery(50);
    }
    const callers = tasks.flatMap((task, i) =>
      Array.from({ length: 16 }, async (_, caller) => {
        for (let serial = 0; ; serial++) {
          await task.call.note(`c${caller}`, serial);
          tallies[i]!.acknowledged++;
        }
      }),
    );
    const ended = Promise.allSettled(callers);
    await cluster.until(() => tallies.every(({ acknowledged }) => acknowledged > 300));

    const all = ['names', ...cluster.servers];
    await Promise.all(all.map((id) => cluster.crash(id)));
    await cluster.crash('client');
    await ended;
    await Promise.all(all.map((id) => cluster.restart(id, { newPort: id !== 'names' })));

    const darx = await cluster.connect();
    for (const [i, { name }] of tasks.entries()) {
      const task = darx.findTask(name);
      const { total, faults, ticks } = await task.readState();
      // Each caller had one more in flight, which may have been kept.
      expect(total - 1 - tallies[i]!.acknowledged).to.be.within(0, 16);
      expect(faults).to.deep.equal([]);
      expect(await keyed(task)).to.equal(1);
      await cluster.until(async () => (await task.readState()).ticks > ticks);
    }
  });
});
