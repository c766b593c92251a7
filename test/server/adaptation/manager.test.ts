import { expect } from 'chai';
import type { AdaptivePolicy, RemoteTask, TaskSummary } from 'darx';
import type { TestCluster } from 'darx/testing';
import {
  RARE_HEARTBEATS,
  Worker,
  backupsOf,
  bytesIn,
  keepCalling,
  run,
  serversOf,
  startMany,
} from './support.js';

const strategy = 'adaptive';
const calm = { servers: 5, limits: RARE_HEARTBEATS };

const sizes = async (cluster: TestCluster): Promise<number[]> =>
  (await cluster.client.listTasks()).map(({ replicants }) => replicants.length);

const untilSizes = (cluster: TestCluster, wanted: number[]) =>
  cluster.until(async () => String(await sizes(cluster)) === String(wanted));

const untilStatus = (
  cluster: TestCluster,
  task: RemoteTask<Worker>,
  test: (summary: TaskSummary) => boolean,
) =>
  cluster.until(async () =>
    (await cluster.client.listTasks()).find((one) => one.name === task.name && test(one)),
  );

const declare = (tasks: RemoteTask<Worker>[], values: number[]) =>
  Promise.all(values.map((value, i) => tasks[i]!.setCriticality(value)));

async function changesSoFar(cluster: TestCluster): Promise<number> {
  const stats = await cluster.client.stats();
  return stats.reduce((sum, { eventCounts }) => sum + (eventCounts.policy ?? 0), 0);
}

describe('the replication manager', () => {
  it('follows a declared criticality up and down under load, and says why', () =>
    run(calm, async (cluster) => {
      const task = await cluster.client.startTask(Worker, 'w', { strategy });
      const stop = keepCalling(cluster, task, 200);
      await task.call.declare(1);
      const high = await untilStatus(cluster, task, ({ replicants }) => replicants.length === 5);
      expect(high).to.include({ strategy, criticality: 1 });
      expect(high.reason).to.match(/^Criticality 1, declared\. That earns 5 replicants.*Active/);
      expect(high.replicants.map((one) => one.strategy)).to.eql(Array(5).fill('active'));
      await task.setCriticality(0);
      const low = await untilStatus(cluster, task, ({ replicants }) => replicants.length === 2);
      expect(low.reason).to.equal('Criticality 0, declared. That earns 2 replicants, the floor.');
      expect(low.replicants.map((one) => one.strategy)).to.eql(['passive', 'passive']);
      expect(await stop()).to.be.below(100);
    }));

  it('shares a budget in proportion, and never exceeds it while importance shifts', () =>
    run({ ...calm, adaptive: { budget: 8, floor: 1, cap: 4 } }, async (cluster) => {
      const tasks = await startMany(cluster, 4, { strategy, replicas: 1 });
      await declare(tasks, [1, 0.45, 0.2, 0]);
      await untilSizes(cluster, [4, 2, 1, 1]);
      await declare(tasks, [0, 0.2, 0.45, 1]);
      await cluster.until(async () => {
        const now = await sizes(cluster);
        expect(now.reduce((sum, size) => sum + size)).to.be.at.most(8);
        return String(now) === '1,1,2,4';
      });
      expect((await tasks[3]!.status()).reason).to.include('of a budget of 8');
    }));

  it('keeps the floor and minInSync when the budget is too small', () =>
    run({ ...calm, adaptive: { budget: 1 } }, async (cluster) => {
      await cluster.client.startTask(Worker, 'a', { strategy, replicas: 1 });
      await cluster.client.startTask(Worker, 'b', { strategy, replicas: 5, minInSync: 3 });
      await untilSizes(cluster, [2, 3]);
    }));

  it('observes load, picks a quorum for a busy agent, and forgets the load once it ends', () =>
    run({ ...calm, adaptive: { intervalMs: 200 } }, async (cluster) => {
      const task = await cluster.client.startTask(Worker, 'w', { strategy });
      for (let burst = 0; burst < 8; burst++) {
        await Promise.all(Array.from({ length: 100 }, () => task.call.add()));
        await cluster.sleep(100);
      }
      const busy = await task.status();
      expect(busy.criticality).to.be.above(0.8);
      expect(busy.reason).to.match(/observed \(messages a second: \d+, dependants: 0\).*Quorum/);
      expect(busy.replicants.map((one) => one.strategy)).to.eql(Array(5).fill('quorum'));
      await untilStatus(cluster, task, (one) => one.criticality === 0 && one.replicas === 2);
      expect(await task.call.add()).to.equal(801);
    }));

  it('weighs dependants by their own criticality, adaptive or not, along a chain', () =>
    run(calm, async (cluster) => {
      const [vital, trivial] = await startMany(cluster, 2, {}, 'caller');
      const [needed, further, spare] = await startMany(cluster, 3, { strategy });
      await vital!.setCriticality(1);
      for (let round = 0; round < 8; round++) {
        await vital!.call.ask('w0');
        await needed!.call.ask('w1');
        await trivial!.call.ask('w2');
        await cluster.sleep(2000);
      }
      const [a, b, c] = await Promise.all([needed!, further!, spare!].map((one) => one.status()));
      expect(a!.criticality).to.be.above(0.45).and.above(b!.criticality!);
      expect(b!.criticality).to.be.above(c!.criticality! + 0.1);
      expect(a!.reason).to.include('dependants: 1');
    }));

  it('changes nothing while two agents take turns at being a little more critical', () =>
    run({ ...calm, adaptive: { budget: 5 } }, async (cluster) => {
      const tasks = await startMany(cluster, 2, { strategy, replicas: 2 });
      await declare(tasks, [0.42, 0.38]);
      await untilSizes(cluster, [3, 2]);
      const before = await changesSoFar(cluster);
      for (let turn = 0; turn < 4; turn++) {
        await declare(tasks, turn % 2 ? [0.42, 0.38] : [0.38, 0.42]);
        await cluster.sleep(10_000);
      }
      expect(await changesSoFar(cluster)).to.equal(before);
    }));

  it('changes at most 200 agents in an interval', () =>
    run({ servers: 1, ephemeral: true, adaptive: { floor: 1 } }, async (cluster) => {
      await startMany(cluster, 210, { strategy, replicas: 1 });
      const assessed = async () =>
        (await cluster.client.listTasks()).filter((one) => one.criticality === 0).length;
      await cluster.sleep(3000);
      expect(await assessed()).to.equal(200);
      await cluster.sleep(2000);
      expect(await assessed()).to.equal(210);
    }));

  it('carries on when its server is lost, and when that comes back', () =>
    run({ ...calm, adaptive: { budget: 6 } }, async (cluster) => {
      const tasks = await startMany(cluster, 2, { strategy });
      await declare(tasks, [1, 0]);
      await untilSizes(cluster, [4, 2]);
      await cluster.crash('s1');
      await declare(tasks, [0, 1]);
      await untilSizes(cluster, [2, 4]);
      await cluster.restart('s1');
      await declare(tasks, [1, 0]);
      await untilSizes(cluster, [4, 2]);
    }));

  it('does no harm when a partition makes two managers', async () => {
    const managers = new Set<number>();
    const policy: AdaptivePolicy = (_, { servers }) => void managers.add(servers);
    await run(
      { servers: 5, adaptive: { budget: 15, intervalMs: 300, policy } },
      async (cluster) => {
        const tasks = await startMany(cluster, 5, { strategy });
        const stops = tasks.map((task) => keepCalling(cluster, task, 500));
        await cluster.partition(['s1', 's2'], ['s3', 's4', 's5']);
        await declare(tasks, [1, 0, 1, 0, 0]);
        await cluster.sleep(5000);
        await cluster.heal();
        await declare(tasks, [0, 0, 0, 1, 1]);
        await cluster.until(async () => /^2,2,2,(4,5|5,4)$/.test(String(await sizes(cluster))));
        await Promise.all(stops.map((stop) => stop()));
      },
    );
    expect([...managers]).to.include.members([2, 3]);
  });

  it('moves an agent that becomes critical off a server that has failed, and grows it elsewhere', () =>
    run({ ...calm, adaptive: { floor: 4, cap: 4 } }, async (cluster) => {
      await cluster.crash('s3');
      await cluster.restart('s3');
      await cluster.settled();
      const tasks = await startMany(cluster, 5, { strategy, replicas: 4 });
      const small = await cluster.client.startTask(Worker, 'small', { strategy, replicas: 1 });
      const all = await cluster.client.listTasks();
      const led = all.find(({ leader, name }) => leader === 's3' && name !== 'small')!;
      const [backed, bystander] = all.filter(
        (one) => one.leader !== 's3' && serversOf(one).includes('s3'),
      );
      const critical = [
        small,
        ...tasks.filter(({ name }) => [led.name, backed!.name].includes(name)),
      ];
      await declare(critical, [1, 1, 1]);
      for (const task of critical) {
        await untilStatus(cluster, task, (one) => serversOf(one).join() === 's1,s2,s4,s5');
      }
      expect(serversOf(await cluster.client.findTask(bystander!.name).status())).to.include('s3');
    }));

  it('leaves an agent alone after a change by hand, until it is switched back', () =>
    run(calm, async (cluster) => {
      const task = await cluster.client.startTask(Worker, 'w', { strategy });
      await task.setCriticality(1);
      await untilSizes(cluster, [5]);
      await task.killReplicantAt((await backupsOf(task))[0]!);
      await cluster.sleep(60_000);
      expect(await bytesIn(cluster, 20_000)).to.equal(0);
      expect(await task.status()).to.include({
        replicas: 4,
        strategy: 'active',
        reason: 'Set by hand.',
      });
      await task.switchReplicationStrategy(strategy);
      await untilSizes(cluster, [5]);
    }));

  it('spends no traffic on adaptive agents that are idle', async () => {
    const bytes: number[] = [];
    for (const count of [1, 9]) {
      await run({ limits: RARE_HEARTBEATS }, async (cluster) => {
        await declare(await startMany(cluster, count, { strategy }), Array(count).fill(0.5));
        await cluster.sleep(80_000);
        bytes.push(await bytesIn(cluster, 20_000));
      });
    }
    expect(bytes[1]).to.be.closeTo(bytes[0]!, bytes[0]! / 5);
  });
});

describe("a user's policy", () => {
  it('decides where it has an opinion, within the cap and the budget', () => {
    const policy: AdaptivePolicy = ({ name }) =>
      name === 'w2' ? undefined : { replicas: 99, strategy: 'quorum', reason: 'It holds money.' };
    return run({ ...calm, adaptive: { policy, cap: 4, budget: 9 } }, async (cluster) => {
      const tasks = await startMany(cluster, 3, { strategy, replicas: 2 });
      await declare(tasks, [0.6, 0.5, 0]);
      await untilSizes(cluster, [4, 3, 2]);
      const [first, second] = await cluster.client.listTasks();
      expect(first!.reason).to.equal('Criticality 0.6, declared. It holds money.');
      expect(second!.reason).to.include('the budget leaves it 3');
      for (const { replicants } of [first!, second!])
        expect(replicants[0]!.strategy).to.equal('quorum');
    });
  });

  it('does not shrink a quorum to fit the minority that is left', () => {
    const policy: AdaptivePolicy = () => ({ replicas: 3, strategy: 'quorum' });
    return run({ limits: RARE_HEARTBEATS, adaptive: { policy, floor: 1 } }, async (cluster) => {
      const task = await cluster.client.startTask(Worker, 'w', { strategy });
      await untilStatus(cluster, task, ({ replicants }) => replicants[0]!.strategy === 'quorum');
      for (const backup of await backupsOf(task)) await cluster.crash(backup);
      await cluster.sleep(20_000);
      expect(await sizes(cluster)).to.eql([3]);
    });
  });

  it('harms nothing when it throws or returns nonsense', () => {
    const answers: (() => unknown)[] = [
      () => JSON.parse('{'),
      () => Promise.reject(new Error('late')),
      () => ({ replicas: NaN }),
      () => ({ replica: 4 }),
      () => ({ strategy: 'adaptive' }),
      () => ({ strategy: { type: 'passive', updateEveryMs: 100 } }),
      () => ({ reason: 7 }),
      () => 4,
      () => {
        throw Object.create(null);
      },
    ];
    const policy = ((agent) => answers[Number(agent.name.slice(1))]!()) as AdaptivePolicy;
    return run({ limits: RARE_HEARTBEATS, adaptive: { policy } }, async (cluster) => {
      const tasks = await startMany(cluster, answers.length, { strategy, minInSync: 2 });
      await cluster.sleep(10_000);
      for (const task of tasks) {
        const { replicas, reason } = await task.status();
        expect(replicas).to.equal(3);
        expect(reason).to.include('The adaptive policy failed, so nothing changes');
        expect(await task.call.add()).to.equal(1);
      }
    });
  });
});
