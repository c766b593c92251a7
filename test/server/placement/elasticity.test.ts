import { expect } from 'chai';
import { TaskShell, type TaskSummary } from 'darx';
import type { TestCluster } from 'darx/testing';
import { refused } from '../../support/failure.js';
import {
  RARE_HEARTBEATS,
  Worker,
  bytesIn,
  keepCalling,
  run,
  serversOf,
  startMany,
} from '../adaptation/support.js';

const calm = { limits: RARE_HEARTBEATS };

async function loads(cluster: TestCluster, what: 'leaders' | 'replicants'): Promise<number[]> {
  return (await cluster.client.servers()).map((server) => server[what]);
}

function untilEven(cluster: TestCluster) {
  const even = (counts: number[]): boolean => Math.max(...counts) - Math.min(...counts) <= 2;
  return cluster.until(
    async () => even(await loads(cluster, 'leaders')) && even(await loads(cluster, 'replicants')),
  );
}

/** Long enough for any move that is going to happen. */
async function atRest(cluster: TestCluster): Promise<TaskSummary[]> {
  await cluster.sleep(70_000);
  return cluster.client.listTasks();
}

describe('rebalancing', () => {
  it('gives a new server its share gradually and unnoticed, and then falls silent', () =>
    run(calm, async (cluster) => {
      const tasks = await startMany(cluster, 24);
      const stops = tasks.slice(0, 4).map((task) => keepCalling(cluster, task, 500));
      await cluster.addServer();
      await cluster.sleep(9000);
      expect(await loads(cluster, 'replicants')).to.eql([24, 24, 24, 0]);
      await cluster.sleep(4000);
      expect((await loads(cluster, 'replicants'))[3]).to.be.within(1, 8);
      await untilEven(cluster);
      expect(Math.max(...(await Promise.all(stops.map((stop) => stop()))))).to.be.below(100);

      const rested = await atRest(cluster);
      expect(await loads(cluster, 'replicants')).to.eql([18, 18, 18, 18]);
      expect(await loads(cluster, 'leaders')).to.eql([6, 6, 6, 6]);
      expect(Math.max(...rested.map(({ epoch }) => epoch))).to.equal(2);
      expect(await bytesIn(cluster, 120_000)).to.equal(0);
      expect(await cluster.client.listTasks()).to.eql(rested);
    }));

  it('gives leaders back to a server that returns, even the one that manages', () =>
    run(calm, async (cluster) => {
      await startMany(cluster, 12);
      await cluster.crash('s1');
      await cluster.settled();
      await cluster.restart('s1');
      await atRest(cluster);
      expect(await loads(cluster, 'leaders')).to.eql([4, 4, 4]);
    }));

  it('moves agents that have a single replicant', () =>
    run({ ...calm, servers: 1, ephemeral: true }, async (cluster) => {
      const tasks = await startMany(cluster, 10, { replicas: 1 });
      await Promise.all(tasks.map((task) => task.call.add()));
      await cluster.addServer();
      await atRest(cluster);
      expect(await loads(cluster, 'replicants')).to.eql([5, 5]);
      for (const task of tasks) expect(await task.call.add()).to.equal(2);
    }));

  it('leaves a handful of agents where they are', () =>
    run({ ...calm, servers: 2 }, async (cluster) => {
      await startMany(cluster, 9, { replicas: 2 });
      const before = await cluster.client.listTasks();
      await cluster.addServer();
      expect(await atRest(cluster)).to.eql(before);
    }));

  it('respects pins, bans and a leader that was set by hand', () =>
    run(calm, async (cluster) => {
      const tasks = await startMany(cluster, 12);
      const setUp = tasks.map(async (task, i) => {
        await task.setLeaderAt('s1');
        await task.killReplicantAt('s3');
        if (i < 6) await task.switchReplicationStrategy('active', 's2');
      });
      await Promise.all(setUp);
      await cluster.addServer();
      for (const task of await atRest(cluster)) {
        const pinned = Number(task.name.slice(1)) < 6;
        expect([task.leader, ...serversOf(task)]).to.eql(['s1', 's1', pinned ? 's2' : 's4']);
      }
    }));

  it('keeps groups spread over zones, and spreads them again when a zone is back', () => {
    const servers = ['a', 'a', 'b', 'b', 'c'].map((zone, i) => ({ id: zone + i, zone }));
    const zonesOf = (tasks: TaskSummary[]) =>
      tasks.map((task) =>
        serversOf(task)
          .map(([zone]) => zone)
          .join(''),
      );
    return run({ ...calm, servers }, async (cluster) => {
      await startMany(cluster, 12);
      await cluster.addServer({ id: 'a5', zone: 'a' });
      expect(zonesOf(await atRest(cluster))).to.eql(Array(12).fill('abc'));
      expect(await loads(cluster, 'replicants')).to.eql([4, 4, 4, 6, 6, 12]);
      await cluster.crash('c4');
      await cluster.settled();
      await cluster.restart('c4');
      expect(zonesOf(await atRest(cluster))).to.eql(Array(12).fill('abc'));
    });
  });

  it('gives older code nothing, and newer code no lead', () => {
    const versioned = (version: number) =>
      class extends Worker {
        static override type = 'Worker';
        static override version = version;
      };
    return run({ ...calm, servers: 2, agents: [versioned(2)] }, async (cluster) => {
      await startMany(cluster, 12, { replicas: 2 });
      await cluster.addServer({ agents: [versioned(1)] });
      await cluster.addServer({ agents: [versioned(3)] });
      await atRest(cluster);
      expect((await loads(cluster, 'replicants')).slice(2)).to.eql([0, 8]);
      expect(await loads(cluster, 'leaders')).to.eql([6, 6, 0, 0]);
    });
  });

  it('moves no leader in the middle of a turn, and does so afterwards', () => {
    let begun = 0;
    let finish!: () => void;
    const finished = new Promise<void>((resolve) => (finish = resolve));
    class Thinker extends TaskShell {
      think(): Promise<void> {
        return this.ctx.effect('think', () => (begun++, finished));
      }
    }
    return run({ ...calm, servers: 1, agents: [Thinker] }, async (cluster) => {
      const start = (_: unknown, i: number) => cluster.client.startTask(Thinker, `t${i}`);
      const tasks = await Promise.all(Array.from({ length: 10 }, start));
      const thoughts = Promise.all(tasks.map((task) => task.call.think()));
      await cluster.addServer();
      await atRest(cluster);
      expect(await loads(cluster, 'leaders')).to.eql([10, 0]);
      finish();
      await thoughts;
      await untilEven(cluster);
      expect(begun).to.equal(10);
    });
  });

  it('loses nothing when the new server crashes in the middle of a move', () =>
    run(calm, async (cluster) => {
      const tasks = await startMany(cluster, 12);
      await Promise.all(tasks.map((task) => task.call.add()));
      await cluster.addServer();
      const trap = await cluster.crashAt('mid-takeover', { server: 's4' });
      await trap.sprung;
      await cluster.settled();
      for (const task of tasks) expect(await task.call.add()).to.equal(2);
      await cluster.restart('s4');
      await untilEven(cluster);
    }));
});

describe('taking a server out', () => {
  it('drains one under load, pins and all, and fills it again after undrain', () =>
    run({ ...calm, servers: 4 }, async (cluster) => {
      const tasks = await startMany(cluster, 8);
      tasks.push(...(await startMany(cluster, 4, { strategy: 'quorum' }, 'q')));
      tasks.push(...(await startMany(cluster, 4, { replicas: 1 }, 'alone')));
      const pinned = (await cluster.client.listTasks()).find((task) => task.leader === 's2')!;
      await cluster.client.findTask(pinned.name).setLeaderAt('s2');
      const stops = tasks.map((task) => keepCalling(cluster, task, 100));
      await cluster.client.drain('s2');
      expect(Math.max(...(await Promise.all(stops.map((stop) => stop()))))).to.be.below(200);
      for (const task of await atRest(cluster)) {
        expect(serversOf(task)).to.have.length(task.replicas).and.not.include('s2');
      }
      await cluster.client.undrain('s2');
      await untilEven(cluster);
    }));

  it('refuses to drain the only server that can hold an agent', () =>
    run({ servers: 1 }, async (cluster) => {
      await startMany(cluster, 1);
      expect((await refused(cluster.client.drain('s1'))).message).to.match(/"w0".*Add one first/);
      expect((await refused(cluster.client.drain('s9'))).code).to.equal('UNKNOWN_SERVER');
    }));

  for (const ephemeral of [false, true]) {
    it(`restarts ${ephemeral ? 'ephemeral' : 'durable'} servers in turn under load, with no error and no takeover`, async () => {
      const { counts } = await run({ ephemeral }, async (cluster) => {
        const strategies = ['passive', 'active', 'quorum', 'adaptive'] as const;
        const periodic = { type: 'passive', updateEveryMs: 5000 } as const;
        const tasks = await Promise.all(
          [...strategies, periodic].map((strategy, i) =>
            cluster.client.startTask(Worker, `w${i}`, { strategy }),
          ),
        );
        const stops = tasks.map((task) => keepCalling(cluster, task));
        for (const server of cluster.servers) {
          await cluster.stopServer(server);
          await cluster.restart(server);
          await cluster.sleep(300);
        }
        expect(Math.max(...(await Promise.all(stops.map((stop) => stop()))))).to.be.below(200);
      });
      expect(counts.handover).to.be.at.least(5);
      expect(counts).to.not.have.any.keys('takeover', 'rollback');
    });
  }
});
