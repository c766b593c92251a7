import { expect } from 'chai';
import { QuorumReplicationStrategy } from 'darx';
import type { TestCluster } from 'darx/testing';
import { Worker, backupsOf, keepCalling, run, serversOf } from '../../server/adaptation/support.js';
import { refused } from '../../support/failure.js';

const start = (cluster: TestCluster, replicas = 3) =>
  cluster.client.startTask(Worker, 'w', { replicas, strategy: new QuorumReplicationStrategy() });

describe('the quorum strategy', () => {
  const faults = {
    paused: (cluster: TestCluster, backup: string) => cluster.pause(backup),
    'slow to write': (cluster: TestCluster, backup: string) => cluster.slowDisk(backup, 400),
    'far away': (cluster: TestCluster, backup: string) =>
      cluster.delay(backup, cluster.servers, 200),
  };
  for (const [how, fault] of Object.entries(faults)) {
    it(`costs callers nothing when a backup is ${how}, which catches up later`, () =>
      run({ varyLimits: false }, async (cluster) => {
        const task = await start(cluster);
        const [backup] = await backupsOf(task);
        const stop = keepCalling(cluster, task, 50);
        await fault(cluster, backup!);
        await cluster.sleep(2000);
        expect(await stop()).to.be.below(30);
        await cluster.heal();
        await cluster.assertAgree(task);
      }));
  }

  it('answers nothing from a minority, while the majority goes on', () =>
    run({ servers: 5 }, async (cluster) => {
      const task = await start(cluster, 5);
      const stranded = await cluster.connect();
      await stranded.findTask<Worker>('w').call.add();
      const [friend, ...majority] = await backupsOf(task);
      const minority = [await cluster.leaderOf(task), friend!, stranded];
      // The name service hears both sides, so only the quorum's own rule holds the minority back.
      await cluster.partition(minority, [...majority, cluster.client]);
      const call = stranded.findTask<Worker>('w').with({ timeoutMs: 3000 }).call.add();
      expect((await refused(call)).code).to.be.oneOf(['TIMEOUT', 'UNAVAILABLE']);
      expect(await task.call.add()).to.equal(2);
      expect((await task.status()).leader).to.be.oneOf(majority);
    }));

  it('waits, and says why, rather than drop members to make itself a majority', () =>
    run({}, async (cluster) => {
      const task = await start(cluster);
      const backups = await backupsOf(task);
      for (const backup of backups) {
        await cluster.crash(backup);
        await cluster.sleep(1000);
      }
      const call = task.call.add();
      await cluster.sleep(3000);
      const status = await task.status();
      expect(status.blocked).to.include('its quorum needs a majority');
      expect(status.replicants).to.have.length(3);
      await cluster.restart(backups[0]!);
      expect(await call).to.equal(1);
    }));

  it('keeps what the majority committed when the backup that lags is first to take over', () =>
    run({ seeds: 2 }, async (cluster) => {
      const task = await start(cluster);
      const { leader, replicants } = await task.status();
      await cluster.partition(leader, replicants[1]!.server);
      for (let i = 0; i < 5; i++) await task.call.add();
      await cluster.crash(leader);
      expect(await task.call.add()).to.equal(6);
    }));

  it('replaces a lost member where there is a server for it, and so survives a second loss', () =>
    run({ servers: 4 }, async (cluster) => {
      const task = await start(cluster);
      await task.call.add();
      const gone = await cluster.crashLeaderOf(task);
      await cluster.settled();
      expect(serversOf(await task.status()))
        .to.have.length(3)
        .and.not.include(gone);
      await cluster.crashLeaderOf(task);
      expect(await task.call.add()).to.equal(2);
    }));
});
