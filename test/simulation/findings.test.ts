/** What the simulation has found, each told as a story, since a seed's run changes with the code. */
import { expect } from 'chai';
import { PassiveReplicationStrategy, type RemoteTask } from 'darx';
import { simulate, type SimulationOptions, type TestCluster } from 'darx/testing';
import { refused } from '../support/failure.js';
import { Journal } from './workload/journal.js';

function story(
  title: string,
  scenario: (cluster: TestCluster) => Promise<void>,
  options: Partial<SimulationOptions> = {},
): void {
  it(title, () => simulate({ agents: [Journal], latencyMs: 1, ...options }, scenario));
}

/** The leader first, then the backups, then the servers without a replicant. */
async function lineUp(cluster: TestCluster, task: RemoteTask<Journal>) {
  await cluster.settled();
  const { leader, replicants } = await task.status();
  const order = new Set([leader, ...replicants.map(({ server }) => server), ...cluster.servers]);
  return [...order] as [string, string, string, ...string[]];
}

describe('findings of the simulation', () => {
  story(
    'erases a dropped copy that speaks up while the leader is still taking over',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal', { replicas: 2 });
      const [leader, dropped, heir] = await lineUp(cluster, journal);
      await cluster.crash(dropped);
      await cluster.settled();
      await cluster.pause(heir);
      await cluster.restart(dropped);
      await cluster.crash(leader);
      await cluster.slowDisk(heir, 400);
      await cluster.resume(heir);
      await cluster.restart(leader);
      await cluster.settled();
      expect(Object.keys(await cluster.replicantsOf(journal))).to.have.length(2);
    },
  );

  story('lets no start that was held up on its way revive a terminated agent', async (cluster) => {
    const { client } = cluster;
    const mend = await cluster.partition(client, 's3');
    const names = ['a', 'b', 'c', 'd', 'e', 'f'];
    const starts = names.map((name) => client.startTask(Journal, name));
    await cluster.sleep(1000);
    await cluster.partition('s3', ['s1', 's2']);
    for (const task of await Promise.all(starts)) await task.terminate();
    await mend();
    await cluster.heal();
    await cluster.sleep(5000);
    expect(await client.listTasks()).to.eql([]);
  });

  story(
    'lets no view that was held up on its way to the name service revive one either',
    async (cluster) => {
      const { client } = cluster;
      // The disk holds s3 up in mid-founding, so that the cut comes just before its view goes out.
      await cluster.slowDisk('s3', 100);
      const starts = ['a', 'b', 'c'].map((name) =>
        client.startTask(Journal, name, { replicas: 1 }),
      );
      await cluster.sleep(90);
      await cluster.isolate('s3');
      // All but the name server notice at once, so the stream that holds the view stays open.
      for (const other of ['client', 's1', 's2']) await cluster.breakStreams('s3', other);
      for (const task of await Promise.all(starts)) await task.terminate();
      await cluster.sleep(100);
      await cluster.heal();
      await cluster.sleep(5000);
      expect(await client.listTasks()).to.eql([]);
    },
  );

  story('finishes killing a replicant that had to take over meanwhile', async (cluster) => {
    const journal = await cluster.client.startTask(Journal, 'journal', { replicas: 2 });
    const [leader, doomed, spare] = await lineUp(cluster, journal);
    // Its place goes to a pinned server, whose slow disk keeps the change from finishing.
    await cluster.slowDisk(spare, 1000);
    void journal.replicateTo(spare).catch(() => {});
    await cluster.sleep(100);
    const killed = journal.killReplicantAt(doomed);
    await cluster.sleep(100);
    await cluster.crash(leader);
    expect(await cluster.leaderOf(journal)).to.equal(doomed);
    await cluster.heal();
    await killed;
    expect((await journal.status()).replicants.map(({ server }) => server)).to.not.include(doomed);
  });

  story(
    'resumes an agent though a call just ahead found the mailbox full and timed out',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal');
      await journal.suspend();
      await journal.send.append('fills the mailbox');
      const impatient = journal
        .with({ timeoutMs: 1 })
        .call.append('is refused')
        .catch(() => {});
      await journal.resume();
      await impatient;
      expect(await journal.call.length()).to.equal(1);
    },
    { limits: { mailboxMessages: 1 }, varyLimits: false, latencyMs: 5 },
  );

  story('comes to rest with more pinned servers than replicas', async (cluster) => {
    const journal = await cluster.client.startTask(Journal, 'journal', { replicas: 1 });
    const [, first, second] = await lineUp(cluster, journal);
    await journal.replicateTo(first);
    await cluster.crash(first);
    await cluster.settled();
    await journal.switchReplicationStrategy('active', second);
    await cluster.restart(first);
    await cluster.sleep(5000);
    const stats = await cluster.client.stats();
    expect(stats.reduce((sum, { eventCounts }) => sum + (eventCounts.heal ?? 0), 0)).to.be.below(4);
  });

  story('keeps places for minInSync, whoever leads', async (cluster) => {
    const options = { replicas: 2, minInSync: 2 };
    const journal = await cluster.client.startTask(Journal, 'journal', options);
    const [leader] = await lineUp(cluster, journal);
    const periodic = new PassiveReplicationStrategy({ updateEveryMs: 100 });
    await refused(journal.switchReplicationStrategy(periodic, leader), 'CONFLICT', /minInSync/);
  });

  story(
    'takes an older copy back into a quorum when it needs several rounds to catch up',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal', { strategy: 'quorum' });
      const [, backup] = await lineUp(cluster, journal);
      // A mirror that is behind makes the leader keep its tail, so no snapshot is sent.
      const reader = await cluster.connect();
      await reader.findTask('journal').mirror();
      await cluster.pause(reader);
      await cluster.crash(backup);
      const copy = await cluster.copyDisk(backup);
      await cluster.restart(backup);
      await cluster.crash(backup);
      for (let i = 0; i < 10; i++) await journal.call.append(`entry ${i}`);
      await cluster.sleep(3000);
      await cluster.restart(backup, { disk: copy });
      await cluster.sleep(1000);
      expect((await cluster.replicantsOf(journal))[backup]).to.include({ member: true });
    },
    { limits: { feedBytes: 1 }, varyLimits: false },
  );

  story(
    'settles short of a replicant if the only spare server was emptied by hand',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal');
      const [, emptied, dead] = await lineUp(cluster, journal);
      await journal.killReplicantAt(emptied);
      await cluster.crash(dead);
      await cluster.settled();
      expect(await journal.status()).to.deep.include({ replicas: 2, excluded: [emptied] });
    },
  );

  story(
    'does not balance leaders onto a server that another member cannot hear',
    async (cluster) => {
      const names = Array.from({ length: 18 }, (_, i) => `journal ${i}`);
      await Promise.all(names.map((name) => cluster.client.startTask(Journal, name)));
      for (const server of ['s2', 's3']) await cluster.crash(server);
      await cluster.settled();
      await cluster.heal();
      await cluster.settled();
      await cluster.partition('s3', 's2', { oneWay: true });
      const takeovers = async () => {
        const stats = await cluster.client.stats();
        return stats.reduce((sum, { eventCounts }) => sum + (eventCounts.takeover ?? 0), 0);
      };
      const before = await takeovers();
      await cluster.sleep(40_000);
      expect(await takeovers()).to.equal(before);
    },
  );

  story(
    'takes over from a leader that is back with no disk before a backup has stood',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal');
      const [leader, first, second] = await lineUp(cluster, journal);
      // The first in line cannot win, and the second waits for its turn when the leader comes back.
      await cluster.partition(first, 'names');
      await cluster.crash(leader);
      await cluster.sleep(10);
      await cluster.restart(leader, { disk: 'wipe' });
      expect(await cluster.leaderOf(journal)).to.equal(second);
    },
  );

  story(
    'adds two replicants if the second is asked for while the first is built',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal', { replicas: 1 });
      const [, slow, other] = await lineUp(cluster, journal);
      await cluster.slowDisk(slow, 1000);
      const first = journal.replicateTo(slow);
      await cluster.sleep(100);
      await Promise.all([first, journal.replicateTo(other)]);
      await cluster.settled();
      expect((await journal.status()).replicants).to.have.length(3);
    },
  );

  story('gives the latest pin its place when there are more pins than places', async (cluster) => {
    const journal = await cluster.client.startTask(Journal, 'journal', { replicas: 2 });
    const [earlier, later, unpinned] = await lineUp(cluster, journal);
    for (const server of [earlier, later])
      await journal.switchReplicationStrategy('active', server);
    await cluster.crash(later);
    await cluster.settled();
    await journal.setLeaderAt(unpinned);
    await cluster.restart(later);
    await cluster.sleep(5000);
    const { replicants } = await journal.status();
    expect(replicants.map(({ server }) => server)).to.have.members([unpinned, later]);
  });

  story(
    'answers a second suspend() behind the calls that the first one holds up',
    async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal');
      await journal.suspend();
      const held = journal.call.append('fills the window');
      await journal.with({ timeoutMs: 5000 }).suspend();
      await journal.resume();
      expect(await held).to.equal(1);
    },
    { limits: { windowMessages: 1 }, varyLimits: false },
  );

  for (const mend of ['heal()', 'slowDisk(0)']) {
    story(`lets a write that hangs go on after ${mend}`, async (cluster) => {
      const journal = await cluster.client.startTask(Journal, 'journal', { replicas: 1 });
      const leader = await cluster.leaderOf(journal);
      await cluster.slowDisk(leader, 1e9);
      const call = journal.with({ timeoutMs: 5000 }).call.append('waits for the disk');
      await cluster.sleep(1000);
      await (mend === 'heal()' ? cluster.heal() : cluster.slowDisk(leader, 0));
      expect(await call).to.equal(1);
    });
  }

  for (const cutFrom of [['names'], ['client'], ['names', 's2', 's3']]) {
    story(`starts agents elsewhere while s1 is cut from ${cutFrom.join(', ')}`, async (cluster) => {
      await cluster.partition('s1', cutFrom);
      for (let i = 0; i < 9; i++) await cluster.client.startTask(Journal, `journal ${i}`);
      expect(await cluster.client.findTask<Journal>('journal 8').call.length()).to.equal(0);
    });
  }

  story('leaves a server that still sends heartbeats, but hears nothing', async (cluster) => {
    const journal = await cluster.client.startTask(Journal, 'journal');
    const [leader, ...others] = await lineUp(cluster, journal);
    await journal.call.append('opens a stream to the leader');
    await cluster.partition([...others, 'names', 'client'], leader, { oneWay: true });
    expect(await journal.with({ timeoutMs: 15_000 }).call.length()).to.equal(1);
  });

  story(
    'starts on the last server in touch, though one try has no time for all',
    async (cluster) => {
      await cluster.partition('s1', ['s2', 's3', 'names']);
      await cluster.partition('s2', 'names');
      for (const name of ['a', 'b', 'c', 'd']) {
        const start = () => cluster.client.startTask(Journal, name).catch(() => false);
        await cluster.until(start, { timeoutMs: 30_000 });
      }
    },
    { limits: { unavailableMs: 3000 } },
  );
});
