import { expect } from 'chai';
import { Channel, memberNameOf, ReplicatedTree } from '../../../src/blocks/index.js';
import type { TestCluster } from '../../../src/testing/index.js';
import { refused } from '../../support/failure.js';
import { range, recorder, simulated } from '../support.js';

async function pair(cluster: TestCluster, failureTimeoutMs?: number) {
  const seen = recorder();
  const a = await Channel.join(cluster.client, 'room', seen, { memberName: 'a' });
  const other = await cluster.connect({ id: 'b' });
  const b = await Channel.join(other, 'room', {}, { memberName: 'b', failureTimeoutMs });
  await a.sync();
  seen.log.length = 0;
  return { a, b, log: seen.log };
}

describe('membership of a block', () => {
  for (const failureTimeoutMs of [5000, 500, 20_000]) {
    it(
      `suspects and then excludes a crashed member, after its own ${failureTimeoutMs} ms`,
      simulated(async (cluster) => {
        const { a, log } = await pair(cluster, failureTimeoutMs);
        await cluster.sleep(3333);
        await cluster.crash('b');
        await cluster.sleep(failureTimeoutMs * 0.75);
        expect(a.members).to.have.length(2);
        await cluster.sleep(failureTimeoutMs * 0.75 + 3000);
        expect(log).to.eql(['suspect b', 'block', 'view a', 'unblock']);
      }),
    );
  }

  const outages: Record<string, (cluster: TestCluster, agent: string) => Promise<unknown>> = {
    'a takeover': (cluster, agent) => cluster.crashLeaderOf(agent),
    'a paused leader': async (cluster, agent) => cluster.pause(await cluster.leaderOf(agent)),
    'a crash of every server': (cluster) =>
      Promise.all(cluster.servers.map((id) => cluster.crash(id))),
    'a partition between all members and all servers': (cluster) =>
      cluster.isolate(['client', 'b']),
    'a takeover by a server whose clock is an hour ahead': async (cluster, agent) => {
      const leader = await cluster.leaderOf(agent);
      for (const id of cluster.servers) if (id !== leader) await cluster.skewClock(id, 3_600_000);
      await cluster.crash(leader);
    },
    'a leader that cannot commit': async (cluster, agent) => {
      const leader = await cluster.leaderOf(agent);
      await cluster.crash('names');
      await cluster.crash(cluster.servers.find((id) => id !== leader)!);
    },
  };
  for (const [outage, cause] of Object.entries(outages)) {
    it(
      `excludes nobody over ${outage}`,
      simulated(async (cluster) => {
        const { a, b, log } = await pair(cluster);
        await cause(cluster, a.agentName);
        await cluster.sleep(/takeover|paused/.test(outage) ? 10_000 : 80_000);
        await cluster.heal();
        await cluster.sleep(10_000);
        await b.send('still here');
        await a.sync();
        expect(log.filter((line) => !line.startsWith('suspect'))).to.eql(['b: still here']);
      }),
    );
  }

  it(
    'detects a crash after a takeover by a server whose clock is an hour behind',
    simulated(async (cluster) => {
      const { a } = await pair(cluster);
      const leader = await cluster.leaderOf(a.agentName);
      for (const id of cluster.servers) if (id !== leader) await cluster.skewClock(id, -3_600_000);
      await cluster.crash(leader);
      await cluster.crash('b');
      await cluster.until(() => a.members.length === 1, { timeoutMs: 15_000 });
    }),
  );

  it(
    'detects a crash after so many leaders have fallen that its timer was stopped as poison',
    simulated(async (cluster) => {
      const { a } = await pair(cluster);
      const task = (await cluster.connect()).findTask(a.agentName);
      await cluster.pause('client');
      await cluster.crash('b');
      const traps = range(7).map(() => cluster.crashAt('before-handler', { task }));
      for (const trap of await Promise.all(traps)) await cluster.restart(await trap.sprung);
      const letter = await cluster.until(async () => (await task.deadLetters())[1]);
      expect(letter.error.message).to.match(/timer is stopped/);
      await cluster.resume('client');
      await cluster.until(() => a.members.length === 1, { timeoutMs: 15_000 });
    }),
  );

  it(
    'goes idle once the last member has left or died',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      const timers = async () => (await cluster.client.findTask(a.agentName).status()).timers;
      await b.close();
      expect(await timers()).to.equal(1);
      await a.close();
      expect(await timers()).to.equal(0);

      await Channel.join(await cluster.connect({ id: 'c' }), 'room');
      await cluster.crash('c');
      await cluster.sleep(70_000);
      expect(await timers()).to.equal(0);
      expect((await Channel.join(cluster.client, 'room')).members).to.have.length(1);
    }),
  );

  it(
    'closes a block whose agent is terminated, and says why',
    simulated(async ({ client }) => {
      const tree = await ReplicatedTree.open(client, 'config');
      const room = await Channel.join(client, 'room');
      const closed = new Promise((resolve) => room.addListener({ closed: resolve }));
      await client.findTask(tree.agentName).terminate();
      await client.findTask(room.agentName).terminate();
      expect(await tree.closed).to.include({ code: 'UNKNOWN_AGENT' });
      expect(await closed).to.include({ code: 'UNKNOWN_AGENT' });
      await refused(() => tree.exists('/'), 'CLOSED');
      await refused(room.send(1), 'CLOSED');
    }),
  );

  it(
    'closes its blocks with the client',
    simulated(async (cluster) => {
      const client = await cluster.connect();
      const tree = await ReplicatedTree.open(client, 'config');
      const room = await Channel.join(client, 'room');
      await client.close();
      expect(await tree.closed).to.equal(undefined);
      await refused(room.send(1), 'CLOSED');
    }),
  );

  it(
    'passes on how to replicate, and refuses bad names and options',
    simulated(async ({ client }) => {
      const options = { strategy: 'active', replicas: 2, memberName: 'a#b' } as const;
      const tree = await ReplicatedTree.open(client, 'config', options);
      expect(memberNameOf(tree.address)).to.equal('a#b');
      const status = await client.findTask(tree.agentName).status();
      expect(status).to.include({ name: 'darx.tree.config', strategy: 'active', replicas: 2 });

      const open = (name: string, bad: object) => ReplicatedTree.open(client, name, bad);
      await refused(open('', {}), 'INVALID_ARGUMENT', /name of a tree/);
      await refused(open('t', { failureTimeoutMs: 1 }), 'INVALID_ARGUMENT', /250/);
      await refused(open('t', { timeout: 1 }), 'INVALID_ARGUMENT', /no option "timeout"/);
    }),
  );
});
