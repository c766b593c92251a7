import { expect } from 'chai';
import { PassiveReplicationStrategy } from 'darx';
import type { TestCluster } from 'darx/testing';
import { Worker, backupsOf, bytesIn, run } from '../../server/adaptation/support.js';
import { refused } from '../../support/failure.js';

const strategy = new PassiveReplicationStrategy({ updateEveryMs: 2000 });

const countsOf = async (cluster: TestCluster): Promise<number[]> =>
  Object.values(await cluster.statesOf<Worker['state']>('w'))
    .map(({ count }) => count)
    .sort();

/** Leaves the backups at 1 and the leader at 2. */
async function getAhead(cluster: TestCluster) {
  const task = cluster.client.findTask<Worker>('w');
  await task.call.add();
  await cluster.until(async () => (await countsOf(cluster))[0] === 1);
  await task.call.add();
  return task;
}

describe('periodic passive replication', () => {
  it('updates backups at the interval, and sends nothing while the agent is idle', () =>
    run({}, async (cluster) => {
      await cluster.client.startTask(Worker, 'w', { strategy });
      const task = await getAhead(cluster);
      expect((await task.status()).replicants[1]).to.include({
        updateEveryMs: 2000,
        inSync: false,
      });
      await cluster.sleep(1500);
      expect(await countsOf(cluster)).to.eql([1, 1, 2]);
      await cluster.sleep(600);
      expect(await countsOf(cluster)).to.eql([2, 2, 2]);
      await cluster.sleep(30_000);
      expect(await bytesIn(cluster, 6000)).to.equal(0);
    }));

  it('commits without its backups', () =>
    run({}, async (cluster) => {
      const task = await cluster.client.startTask(Worker, 'w', { strategy });
      await task.call.add();
      for (const backup of await backupsOf(task)) await cluster.pause(backup);
      expect(await task.with({ timeoutMs: 50 }).call.add()).to.equal(2);
    }));

  it('loses the last interval with its leader, and reports the rollback', async () => {
    const { counts } = await run({}, async (cluster) => {
      await cluster.client.startTask(Worker, 'w', { strategy });
      const task = await getAhead(cluster);
      const former = await cluster.crashLeaderOf(task);
      expect(await task.readState()).to.eql({ count: 1 });
      expect((await task.status()).rollback).to.include({ cause: 'periodic', epoch: 2 });
      await cluster.restart(former);
      await cluster.settled();
      expect(await countsOf(cluster)).to.eql([1, 1, 1]);
      expect(await task.call.add()).to.equal(2);
    });
    expect(counts.rollback).to.equal(1);
  });

  it('loses nothing in a handover', () =>
    run({}, async (cluster) => {
      await cluster.client.startTask(Worker, 'w', { strategy });
      const task = await getAhead(cluster);
      await task.setLeaderAt((await backupsOf(task))[0]!);
      expect(await task.call.add()).to.equal(3);
      expect(await task.status()).to.not.have.property('rollback');
    }));

  it('rolls back what a leader that was cut off went on acknowledging', () =>
    run({}, async (cluster) => {
      await cluster.client.startTask(Worker, 'w', { strategy });
      const task = await getAhead(cluster);
      const stranded = await cluster.connect();
      const { leader } = await stranded.findTask('w').status();
      await cluster.isolate([leader, stranded]);
      await cluster.until(async () => (await cluster.leaderOf(task)) !== leader);
      expect(await stranded.findTask<Worker>('w').call.add()).to.equal(3);
      await cluster.heal();
      await cluster.settled();
      expect(await countsOf(cluster)).to.eql([1, 1, 1]);
      expect((await task.status()).rollback).to.include({ cause: 'periodic' });
    }));

  describe('beside replicants of another kind', () => {
    async function loseTheOthers(cluster: TestCluster) {
      const started = await cluster.client.startTask(Worker, 'w');
      const [periodic, passive] = await backupsOf(started);
      await started.switchReplicationStrategy(strategy, periodic);
      const task = await getAhead(cluster);
      const leader = await cluster.leaderOf(task);
      await Promise.all([cluster.crash(leader), cluster.crash(passive!)]);
      expect((await refused(task.status())).message).to.include('--accept-loss');
      return { task, passive: passive! };
    }

    it('is not promoted, and the agent waits for one of those', () =>
      run({}, async (cluster) => {
        const { task, passive } = await loseTheOthers(cluster);
        await cluster.restart(passive);
        expect(await task.call.add()).to.equal(3);
        expect(await task.status()).to.not.have.property('rollback');
      }));

    it("is promoted on an operator's word", () =>
      run({}, async (cluster) => {
        const { task } = await loseTheOthers(cluster);
        await task.acceptLoss();
        expect(await task.call.add()).to.equal(2);
        expect((await task.status()).rollback).to.include({ cause: 'accept-loss' });
      }));
  });
});
