/** What the simulation has found, each told as a story, since a seed's run changes with the code. */
import { expect } from 'chai';
import type { RemoteTask } from 'darx';
import { simulate, type SimulationOptions, type TestCluster } from 'darx/testing';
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
      // Each start is cut off from the name service at another moment of its founding.
      for (let cutAtMs = 0; cutAtMs < 10; cutAtMs++) {
        const starts = ['a', 'b', 'c'].map((name) =>
          client.startTask(Journal, name, { replicas: 1 }),
        );
        await cluster.sleep(cutAtMs);
        const mend = await cluster.partition('s3', 'names', { oneWay: true });
        const tasks = Promise.all(starts).then((all) =>
          Promise.all(all.map((task) => task.terminate())),
        );
        await Promise.race([tasks, cluster.sleep(3000)]);
        await mend();
        await tasks;
        await cluster.sleep(1000);
        expect(await client.listTasks(), `cut after ${cutAtMs} ms`).to.eql([]);
      }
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
});
