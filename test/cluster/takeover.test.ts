import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { refused } from '../support/failure.js';
import { startLoad } from './load.js';

const agents = fileURLToPath(new URL('fixtures/witness.ts', import.meta.url));
const STRATEGIES = ['passive', 'active'];

describe('agents on real processes, passive and active side by side', function () {
  this.timeout(120_000);
  let cluster;
  let tasks;
  let round = 0;

  /** One agent of each strategy, with the same leader and so the same fate. */
  async function startBoth(options = {}) {
    round++;
    tasks = await Promise.all(
      STRATEGIES.map((strategy) =>
        cluster.client.startTask('Witness', `${strategy}-${round}`, { strategy, ...options }),
      ),
    );
    return alignLeaders();
  }

  async function alignLeaders() {
    const { leader } = await tasks[0].status();
    const { replicants } = await tasks[1].status();
    if (replicants.some(({ server }) => server === leader)) await tasks[1].setLeaderAt(leader);
    return leader;
  }

  const loadBoth = () => tasks.map((task) => startLoad(task, 64));
  const progress = (loads) => Promise.all(loads.map((load) => load.progress(cluster)));
  const verify = (loads) => Promise.all(loads.map((load) => load.verify()));

  before(async () => {
    cluster = await TestCluster.start({ agents, backend: 'process', ephemeral: true });
  });

  afterEach(async () => {
    await cluster.heal();
    await Promise.all(tasks.map((task) => task.terminate()));
  });

  after(() => cluster.stop());

  it('loses and doubles nothing when the leader is killed, and then its successor', async () => {
    const leader = await startBoth();
    const loads = loadBoth();
    await progress(loads);
    await cluster.crash(leader);
    await progress(loads);
    await cluster.crash(await alignLeaders());
    await progress(loads);
    await verify(loads);
  });

  it('does the same when they are stopped, and a leader that wakes serves nothing old', async () => {
    const first = await startBoth();
    const [stale, epoch] = [await cluster.connect(), (await tasks[0].status()).epoch];
    const old = tasks.map(({ name }) => stale.findTask(name));
    await Promise.all(old.map((task) => task.call.report()));
    const loads = loadBoth();
    await progress(loads);
    // This client sleeps through it all, and still has its ports to the first leader.
    await cluster.pause(stale);
    await cluster.pause(first);
    await progress(loads);
    const second = await alignLeaders();
    await cluster.pause(second);
    await progress(loads);
    await verify(loads);

    const truth = await Promise.all(tasks.map((task) => task.call.report()));
    const asked = Promise.all(old.map((task) => task.call.report()));
    await Promise.all([first, second, stale].map((target) => cluster.resume(target)));
    expect(await asked).to.deep.equal(truth);
    await cluster.settled({ tasks });
    for (const task of tasks) await cluster.assertAgree(task);
    expect((await tasks[0].status()).epoch).to.be.at.least(epoch + 2);
  });

  it('survives one failure of two replicants, and says when all are gone', async () => {
    const leader = await startBoth();
    const [backup, spare] = cluster.servers.filter((id) => id !== leader);
    for (const task of tasks) await task.killReplicantAt(spare);
    for (const task of tasks) await task.call.note('a', 0);
    await cluster.crash(leader);
    for (const task of tasks) expect(await task.call.note('a', 1)).to.equal(2);
    await cluster.crash(backup);
    await Promise.all(
      tasks.map((task) => refused(task.call.note('a', 2), 'AGENT_LOST', /is gone/)),
    );
    await cluster.heal();
    await refused(cluster.client.startTask('Witness', tasks[0].name), 'AGENT_LOST');
  });

  it('keeps serving, to new clients too, while the name server is dead', async () => {
    await startBoth();
    const loads = loadBoth();
    await cluster.crash('names');
    await progress(loads);
    await verify(loads);
    const newcomer = await cluster.connect();
    expect((await newcomer.findTask(tasks[0].name).call.report()).faults).to.deep.equal([]);
  });

  it('brings a replicant up to a 50 MB agent that is being written', async () => {
    await startBoth({ replicas: 2 });
    const text = 'x'.repeat(100_000);
    for (const task of tasks) {
      await Promise.all(Array.from({ length: 500 }, (_, key) => task.call.store(key, text)));
      const { replicants } = await task.status();
      const spare = cluster.servers.find((id) => !replicants.some(({ server }) => server === id));
      const load = startLoad(task, 16);
      await load.progress(cluster);
      await task.replicateTo(spare);
      await task.setLeaderAt(spare);
      await load.progress(cluster);
      await load.verify();
      expect(await task.call.stored()).to.equal(50_000_000);
    }
  });

  it('completes a handler that blocks the event loop for 3 s once, and settles', async () => {
    await startBoth();
    for (const task of tasks) {
      expect(await task.call.block(3000)).to.equal(1);
      await cluster.settled({ tasks });
      expect((await task.call.report()).total).to.equal(1);
    }
  });
});
