import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { describeWithEtcd, EtcdCluster } from '../support/etcd.js';
import { Witness } from './fixtures/witness.js';
import { startLoad } from './load.js';

describeWithEtcd('agents under three etcd members', () => {
  let etcd: EtcdCluster;
  let cluster: TestCluster;

  before(async () => {
    etcd = await EtcdCluster.start({ members: 3, electionMs: 500 });
    cluster = await TestCluster.start({ agents: [Witness], names: etcd.url });
  });

  after(() => Promise.all([cluster?.stop(), etcd?.stop()]));

  it("lose nothing when etcd's leader and their own are killed together", async () => {
    const start = (strategy) => cluster.client.startTask(Witness, strategy, { strategy });
    const tasks = await Promise.all(['passive', 'quorum'].map(start));
    for (const task of tasks) await task.setLeaderAt('s1');
    const loads = tasks.map((task) => startLoad(task, 8));
    const progress = () => Promise.all(loads.map((load) => load.progress(cluster)));
    await progress();
    const arbiter = await etcd.leader();
    await Promise.all([arbiter.kill(), cluster.crash('s1')]);
    await progress();
    await cluster.restart('s1');
    for (const load of loads) await load.verify();
    await cluster.settled();
    for (const task of tasks) await cluster.assertAgree(task);
    expect(await etcd.leader()).not.to.equal(arbiter);
  });
});
