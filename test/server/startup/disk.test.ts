import { expect } from 'chai';
import { simulate, type TestCluster } from 'darx/testing';
import { Witness } from '../../cluster/fixtures/witness.js';
import { startLoad } from '../../cluster/load.js';
import { refused } from '../../support/failure.js';
import { bytesOn, copyOf, crashAll, restartAll } from '../disk-support.js';

const SEEDS = 2;
const story = (scenario: (cluster: TestCluster) => Promise<unknown>) => () =>
  simulate({ agents: [Witness], seeds: SEEDS }, scenario);

/** An agent with one message on every server, and a second only on `last`. */
async function leftAlone(cluster: TestCluster) {
  const task = await cluster.client.startTask(Witness, 'w');
  await task.call.note('a', 0);
  const last = await cluster.leaderOf(task);
  const others = cluster.servers.filter((id) => id !== last);
  await crashAll(cluster, others);
  await task.call.note('a', 1);
  return { task, last, others };
}

describe('servers and their disks', () => {
  for (const strategy of ['passive', 'active', 'quorum'] as const) {
    it(
      `keep all that was acknowledged under ${strategy} through a power cut, on other ports`,
      story(async (cluster) => {
        const load = startLoad(await cluster.client.startTask(Witness, 'w', { strategy }), 4);
        await load.progress(cluster);
        await crashAll(cluster, [...cluster.servers, 'names']);
        // The client knows only the old ports, so one server keeps its own.
        const started = cluster.servers.map((id) => cluster.restart(id, { newPort: id !== 's2' }));
        await cluster.sleep(1000);
        await Promise.all([...started, cluster.restart('names')]);
        await load.progress(cluster);
        await load.verify();
      }),
    );

    it(
      `never let an older copy of a disk override a peer that holds more, under ${strategy}`,
      story(async (cluster) => {
        const task = await cluster.client.startTask(Witness, 'w', { strategy });
        const disk = await copyOf(cluster, 's1');
        await task.setLeaderAt('s1');
        const load = startLoad(task, 2);
        await load.progress(cluster);
        await crashAll(cluster);
        await Promise.all([cluster.restart('s1', { disk }), restartAll(cluster, ['s2', 's3'])]);
        await load.progress(cluster);
        await load.verify();
        await cluster.settled();
        await cluster.assertAgree(task);
      }),
    );
  }

  it(
    'wait for the only in-sync replicant, say for whom, and go on when it is back',
    story(async (cluster) => {
      const { task, last, others } = await leftAlone(cluster);
      await cluster.crash(last);
      await restartAll(cluster, others);
      const error = await refused(task.call.report(), 'UNAVAILABLE', /--accept-loss/);
      expect(error.message).to.include(`waits for ${last}`);
      await cluster.restart(last);
      expect(await task.call.report()).to.deep.equal({ total: 2, faults: [] });
    }),
  );

  it(
    'go on from an older copy only when told to, and then overrule the copy that comes back',
    story(async (cluster) => {
      const { task, last, others } = await leftAlone(cluster);
      await refused(task.acceptLoss(), 'CONFLICT', /no loss to accept/);
      await cluster.crash(last);
      await restartAll(cluster, others);
      await task.acceptLoss();
      expect((await task.call.report()).total).to.equal(1);
      expect((await task.status()).rollback!.cause).to.equal('accept-loss');
      await cluster.restart(last);
      await cluster.settled();
      await task.setLeaderAt(last);
      expect((await task.call.report()).total).to.equal(1);
    }),
  );

  it(
    'do not count a wiped disk as holding anything',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      await task.call.note('a', 0);
      const leader = await cluster.leaderOf(task);
      await crashAll(cluster);
      await cluster.restart(leader, { disk: 'wipe' });
      await refused(task.call.report(), 'UNAVAILABLE', /waits for s\d, s\d/);
      await cluster.heal();
      await cluster.settled();
      await task.setLeaderAt(leader);
      expect((await task.call.report()).total).to.equal(1);
    }),
  );

  it(
    'say that an agent is lost when its only in-sync disk is wiped',
    story(async (cluster) => {
      const { task, last, others } = await leftAlone(cluster);
      await cluster.restart(last, { disk: 'wipe' });
      await restartAll(cluster, others);
      await refused(task.call.report(), 'AGENT_LOST', new RegExp(`data on ${last} is gone`));
      await task.acceptLoss();
      expect((await task.call.report()).total).to.equal(1);
    }),
  );

  it(
    'report a damaged replicant by name, and rebuild it from the peers',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      for (let serial = 0; serial < 5; serial++) await task.call.note('a', serial);
      const leader = await cluster.leaderOf(task);
      // The row is drawn at random, and may be the one that is no agent's.
      const report = await cluster.until(async () => {
        await cluster.restart(leader, { disk: 'damaged' });
        await cluster.settled();
        const { events } = (await cluster.client.stats()).find(({ server }) => server === leader)!;
        return events.find(({ kind }) => kind === 'damage');
      });
      expect(report.message).to.include('damage in its replicant of agent "w"');
      await task.setLeaderAt(leader);
      expect(await task.call.report()).to.deep.equal({ total: 5, faults: [] });
    }),
  );

  it(
    'take a server with a full disk out of its groups, and back in when it has room',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      const load = startLoad(task, 4);
      const leader = await cluster.leaderOf(task);
      await cluster.failDisk(leader, 'full');
      await cluster.until(() => cluster.stateOf(leader) === 'down');
      await load.progress(cluster);
      expect((await task.status()).replicants.map(({ server }) => server)).not.to.include(leader);
      await refused(cluster.restart(leader), 'STORAGE_FAILED', /no space/);
      await cluster.heal();
      await load.verify();
      await cluster.settled();
      expect((await task.status()).replicants).to.have.length(3);
    }),
  );

  it(
    'free the space of a terminated agent, also on a server that was away',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      await task.call.store(1, 'x'.repeat(5000));
      await cluster.crash('s3');
      await task.terminate();
      expect(bytesOn(cluster, 's3')).to.be.above(5000);
      await cluster.restart('s3');
      await cluster.until(() => cluster.servers.every((id) => bytesOn(cluster, id) === 0));
    }),
  );

  it('keep as much on disk as the state needs, however long the history', () =>
    simulate({ agents: [Witness], varyLimits: false }, async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      for (let i = 0; i < 300; i++) {
        await task.call.store(i % 5, String(i).padEnd(1000));
        await cluster.sleep(50);
      }
      for (const id of cluster.servers) expect(bytesOn(cluster, id)).to.be.within(5000, 30_000);
    }));
});

describe('servers whose name service forgets', () => {
  it(
    'keep serving and keep their data when it comes back empty',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      await task.call.note('a', 0);
      const disk = await copyOf(cluster, 'names');
      await cluster.restart('names', { disk: 'wipe' });
      await cluster.sleep(3000);
      expect(await task.call.note('a', 1)).to.equal(2);
      await refused(cluster.client.startTask(Witness, 'new'), 'UNAVAILABLE', /rebuild-names/);
      await refused(cluster.restart('s1'), 'CONFLICT', /rebuild-names/);
      await cluster.restart('names', { disk });
      await crashAll(cluster);
      await restartAll(cluster);
      expect(await task.call.report()).to.deep.equal({ total: 2, faults: [] });
    }),
  );

  for (const noticed of ['while they run', 'as they start']) {
    it(
      `refuse an old copy of it ${noticed}, and so do servers that know no better`,
      story(async (cluster) => {
        const task = await cluster.client.startTask(Witness, 'w');
        const old = await copyOf(cluster, 'names');
        await cluster.crash('s3');
        await task.call.note('a', 0);
        const young = await cluster.client.startTask(Witness, 'young');
        await young.call.note('a', 0);
        await cluster.sleep(100);
        await cluster.crash('names');
        const right = await cluster.copyDisk('names');
        if (noticed === 'as they start') await crashAll(cluster);
        await cluster.restart('names', { disk: old });
        await cluster.sleep(3000);
        await refused(cluster.restart('s1'), 'CONFLICT', /old copy/);
        // By the old views s3 is in sync, and could lead without the message.
        await refused(cluster.restart('s3'), 'CONFLICT', /old copy/);
        await cluster.restart('names', { disk: right });
        await cluster.heal();
        for (const one of [task, young]) expect((await one.call.report()).total).to.equal(1);
      }),
    );
  }
});
