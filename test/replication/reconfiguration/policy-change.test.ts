import { expect } from 'chai';
import { TaskShell, type RemoteTask, type StrategySpec } from 'darx';
import type { TestCluster } from 'darx/testing';
import {
  RARE_HEARTBEATS,
  Worker,
  backupsOf,
  keepCalling,
  run,
  serversOf,
} from '../../server/adaptation/support.js';
import { refused } from '../../support/failure.js';

const five = { servers: 5, limits: RARE_HEARTBEATS };
const periodic: StrategySpec = { type: 'passive', updateEveryMs: 1000 };

async function start(cluster: TestCluster, options = {}) {
  const task = await cluster.client.startTask(Worker, 'w', options);
  const status = await task.status();
  const free = cluster.servers.filter((server) => !serversOf(status).includes(server));
  return { task, leader: status.leader, backups: await backupsOf(task), free };
}

async function strategiesOf(task: RemoteTask<Worker>): Promise<Record<string, string>> {
  const { replicants } = await task.status();
  return Object.fromEntries(
    replicants.map((one) => [one.server, one.updateEveryMs ? 'periodic' : one.strategy]),
  );
}

describe('changes of policy by hand', () => {
  it('go from every strategy to every other under load, unnoticed', () =>
    run({}, async (cluster) => {
      const { task, backups } = await start(cluster);
      const stop = keepCalling(cluster, task, 1);
      const all = ['passive', 'active', 'quorum', periodic] as const;
      for (const strategy of all.flatMap((from) => all.flatMap((to) => [from, to]))) {
        await task.switchReplicationStrategy(strategy);
        const wanted = strategy === periodic ? 'periodic' : strategy;
        expect((await strategiesOf(task))[backups[0]!]).to.equal(wanted);
      }
      expect(await stop()).to.be.below(50);
      await cluster.assertAgree(task);
    }));

  it('grow, mix, move and shrink a group under load, unnoticed', async () => {
    const { counts } = await run({ ...five, seeds: 2 }, async (cluster) => {
      const { task, leader, backups, free } = await start(cluster);
      const stop = keepCalling(cluster, task, 1);
      await task.replicateTo(free[0]!, 'active');
      await task.replicateTo(free[1]!, periodic);
      await task.switchReplicationStrategy('quorum', backups[0]);
      await task.setLeaderAt(free[0]!);
      await task.killReplicantAt(leader);
      expect(await strategiesOf(task)).to.eql({
        [backups[0]!]: 'quorum',
        [backups[1]!]: 'passive',
        [free[0]!]: 'active',
        [free[1]!]: 'periodic',
      });
      await task.killReplicantAt(free[0]!);
      await task.setReplicas(1);
      expect(serversOf(await task.status())).to.have.length(1);
      await task.setReplicas(5);
      expect(await task.status()).to.include({ replicas: 5, reason: 'Set by hand.' });
      expect(serversOf(await task.status())).to.eql(cluster.servers);
      expect(await stop()).to.be.below(100);
      await cluster.assertAgree(task);
    });
    expect(counts).to.include({ handover: 4 }).and.not.have.any.keys('takeover', 'rollback');
  });

  it('keep a mixed group whole through the loss of one leader after another', () =>
    run(five, async (cluster) => {
      const { task, backups, free } = await start(cluster);
      await task.switchReplicationStrategy('active', backups[0]);
      await task.replicateTo(free[0]!, 'quorum');
      await task.replicateTo(free[1]!, periodic);
      for (let count = 1; count <= 3; count++) {
        expect(await task.call.add()).to.equal(count);
        expect(await cluster.crashLeaderOf(task)).to.not.equal(free[1]);
      }
      await cluster.heal();
      expect(await task.call.add()).to.equal(4);
    }));

  it('are respected by healing', () =>
    run(five, async (cluster) => {
      const { task, backups, free } = await start(cluster);
      await task.replicateTo(free[0]!, 'active');
      await task.killReplicantAt(backups[0]!);
      await cluster.crash(free[0]!);
      await cluster.settled();
      expect(serversOf(await task.status()))
        .to.include(free[1])
        .and.not.include(backups[0]);
      await cluster.crashLeaderOf(task);
      await cluster.heal();
      await cluster.until(async () => (await strategiesOf(task))[free[0]!] === 'active');
      await cluster.settled();
      expect(serversOf(await task.status()))
        .to.have.length(3)
        .and.not.include(backups[0]);
    }));

  it('keep one replicant in each zone when a group shrinks', () => {
    const servers = ['a', 'a', 'b', 'b', 'c', 'c'].map((zone, i) => ({ id: zone + i, zone }));
    return run({ ...five, servers }, async (cluster) => {
      const { task } = await start(cluster, { replicas: 6 });
      await task.setReplicas(3);
      expect(serversOf(await task.status()).map(([zone]) => zone)).to.eql(['a', 'b', 'c']);
    });
  });

  it('let a turn end before its leader hands over', () => {
    let runs = 0;
    let work: () => Promise<void>;
    class Thinker extends TaskShell {
      think(): Promise<number> {
        return this.ctx.effect('think', () => work().then(() => ++runs));
      }
    }
    return run({ agents: [Thinker] }, async (cluster) => {
      work = () => cluster.sleep(1000);
      const task = await cluster.client.startTask(Thinker, 't');
      const [heir] = await backupsOf(task);
      const thought = task.call.think();
      await cluster.sleep(100);
      await task.setLeaderAt(heir!);
      expect(await thought).to.equal(1);
      expect((await task.status()).leader).to.equal(heir);
    });
  });

  it('apply once when the leader crashes in the middle', () =>
    run({ ...five, seeds: 6 }, async (cluster) => {
      const { task, leader, backups } = await start(cluster, { replicas: 4 });
      const removal = task.killReplicantAt(backups[0]!);
      await cluster.sleep(20 * cluster.random());
      await cluster.crash(leader);
      await removal;
      await cluster.settled();
      const status = await task.status();
      expect(status.replicas).to.equal(3);
      expect(serversOf(status)).to.have.length(3).and.not.include(backups[0]);
    }));

  it('are refused with the reason when they are impossible, and change nothing', () =>
    run({ ...five, servers: [{}, {}, {}, {}, { agents: [] }] }, async (cluster) => {
      const { task, backups, free } = await start(cluster, { minInSync: 3 });
      const alone = await cluster.client.startTask(Worker, 'alone', { replicas: 1 });
      const { leader } = await alone.status();
      const before = await cluster.client.listTasks();
      const requests: [() => Promise<void>, string, string][] = [
        [() => task.replicateTo(backups[0]!), 'CONFLICT', 'already has a replicant'],
        [() => task.replicateTo('s5'), 'CONFLICT', 'has no code for Worker'],
        [() => task.replicateTo('s9'), 'UNKNOWN_SERVER', 'no server "s9"'],
        [() => task.setLeaderAt('s9'), 'UNKNOWN_SERVER', 'no server "s9"'],
        [() => task.setLeaderAt(free[0]!), 'CONFLICT', 'Use replicateTo first'],
        [() => task.killReplicantAt(free[0]!), 'CONFLICT', 'has no replicant on'],
        [() => task.killReplicantAt(backups[0]!), 'CONFLICT', 'minInSync is 3'],
        [() => alone.killReplicantAt(leader), 'CONFLICT', 'last replicant'],
        [() => task.setReplicas(5), 'CONFLICT', 'only 4 servers'],
        [() => task.setReplicas(0), 'INVALID_ARGUMENT', 'replicas must be'],
        [() => task.switchReplicationStrategy(periodic), 'CONFLICT', 'minInSync is 3'],
        [() => task.switchReplicationStrategy('adaptive', 's1'), 'CONFLICT', 'whole group'],
        [() => task.switchReplicationStrategy('raft' as never), 'INVALID_ARGUMENT', 'strategy'],
      ];
      for (const [request, code, reason] of requests) {
        const error = await refused(request());
        expect(error.message).to.include(reason);
        expect(error.code).to.equal(code);
      }
      expect(await cluster.client.listTasks()).to.eql(before);
    }));
});
