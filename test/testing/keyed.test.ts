import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { simulate, TestCluster } from 'darx/testing';
import { failureOf } from '../support/failure.js';

const agents = fileURLToPath(new URL('../../agents/counter.ts', import.meta.url));

const statesOf = async (cluster: TestCluster, task) => Object.values(await cluster.statesOf(task));

async function followOneLife(cluster: TestCluster): Promise<void> {
  const hits = cluster.client.task('Counter', 'hits');
  await cluster.client.task('Counter', 'other').call.add(7);
  expect(await cluster.replicantsOf(hits)).to.deep.equal({});
  const unborn = await failureOf(cluster.assertAgree(hits, { timeoutMs: 500 }));
  expect(String(unborn)).to.include('no such agent');

  await hits.call.add(1);
  await cluster.settled({ tasks: [hits] });
  expect(await statesOf(cluster, hits)).to.deep.equal(Array(3).fill({ count: 1 }));
  const { leader } = await hits.status();
  expect(await cluster.leaderOf(hits)).to.equal(leader);
  const trap = await cluster.crashAt('partial-replication', { task: hits, server: leader });
  expect(await hits.call.add(1)).to.equal(2);
  expect(await trap.sprung).to.equal(leader);
  await cluster.heal();
  await cluster.settled();

  await hits.setReplicas(2);
  await cluster.settled({ tasks: [hits] });
  await cluster.assertAgree(hits);
  expect(await statesOf(cluster, hits)).to.deep.equal(Array(2).fill({ count: 2 }));
  expect(await cluster.leaderOf(hits)).to.equal((await hits.status()).leader);
  await hits.terminate();
  await cluster.until(async () => (await statesOf(cluster, hits)).length === 0);
}

describe('the test kit, with a keyed agent', function () {
  this.timeout(60_000);

  it('follows it from its shard to a group of its own, in simulation', () =>
    simulate({ agents }, followOneLife));

  it('does so on processes', async () => {
    const cluster = await TestCluster.start({ agents, backend: 'process' });
    try {
      await followOneLife(cluster);
    } finally {
      await cluster.stop();
    }
  });

  for (const point of ['before-handler', 'after-handler', 'before-reply'] as const) {
    it(`crashes ${point} for that agent alone`, () =>
      simulate({ agents }, async (cluster) => {
        const trap = await cluster.crashAt(point, { task: 'Counter/hits' });
        for (let i = 0; i < 50; i++) await cluster.client.task('Counter', `k${i}`).call.add(1);
        expect(cluster.servers.map((id) => cluster.stateOf(id))).to.not.include('down');
        expect(await cluster.client.task('Counter', 'hits').call.add(1)).to.equal(1);
        expect(cluster.stateOf(await trap.sprung)).to.equal('down');
      }));
  }

  it('leaves out a server that has missed its promotion', () =>
    simulate({ agents }, async (cluster) => {
      const hits = cluster.client.task('Counter', 'hits');
      await hits.call.add(1);
      await cluster.settled();
      const leader = await cluster.leaderOf(hits);
      const away = cluster.servers.find((id) => id !== leader)!;
      await cluster.isolate(away);
      await hits.setReplicas(2);
      expect(await cluster.statesOf(hits)).to.not.have.property(away);
    }));

  it("crashes the successor of its shard's leader", () =>
    simulate({ agents, servers: 4 }, async (cluster) => {
      const hits = cluster.client.task('Counter', 'hits');
      await hits.call.add(1);
      const trap = await cluster.crashAt('mid-takeover', { task: hits });
      const leader = await cluster.crashLeaderOf(hits);
      expect(await trap.sprung).to.not.equal(leader);
      await cluster.heal();
      expect(await hits.call.add(1)).to.equal(2);
    }));
});
