import { expect } from 'chai';
import { simulate, type TestCluster } from 'darx/testing';
import { publishToStore } from '../../../src/server/recovery/publish-names.js';
import { rebuild } from '../../../src/server/recovery/rebuild-names.js';
import { Witness } from '../../cluster/fixtures/witness.js';
import { startLoad } from '../../cluster/load.js';
import { refused } from '../../support/failure.js';
import { copyOf, crashAll, rebuildNames, restartAll, storeOf, survey } from '../disk-support.js';

const SEEDS = 2;
const story = (scenario: (cluster: TestCluster) => Promise<unknown>) => () =>
  simulate({ agents: [Witness], seeds: SEEDS, limits: { unavailableMs: 600_000 } }, scenario);

describe('rebuilding the names', () => {
  it(
    'loses nothing, whatever changes of view were under way, and can be done again',
    story(async (cluster) => {
      const policies = [{}, { strategy: 'quorum' }, { replicas: 2 }, { minInSync: 2 }] as const;
      const tasks = await Promise.all(
        policies.map((policy, i) => cluster.client.startTask(Witness, `w${i}`, policy)),
      );
      const goals = async () =>
        (await cluster.client.listTasks()).map(({ replicas, minInSync, replicants }) => [
          ...[replicas, minInSync],
          replicants.map(({ strategy }) => strategy),
        ]);
      const before = await goals();
      const loads = tasks.map((task) => startLoad(task, 1));
      for (let round = 0; round < 2; round++) {
        await cluster.crash(await cluster.leaderOf(tasks[round]!));
        await cluster.sleep(60 * cluster.random());
        const { agents, doubts } = await rebuildNames(cluster);
        expect({ agents, doubts }).to.deep.equal({ agents: ['w0', 'w1', 'w2', 'w3'], doubts: [] });
        await restartAll(cluster);
        for (const load of loads) await load.progress(cluster);
      }
      for (const load of loads) await load.verify();
      await cluster.settled();
      await cluster.sleep(2000);
      expect(await goals()).to.deep.equal(before);
      for (const task of tasks) expect((await task.status()).rollback).to.equal(undefined);
    }),
  );

  it(
    'leaves a server that was behind unable to lead, and minInSync in force',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      const careful = await cluster.client.startTask(Witness, 'careful', { minInSync: 2 });
      await careful.setLeaderAt('s1');
      await task.setLeaderAt('s1');
      await crashAll(cluster, ['s2', 's3']);
      const waiting = careful.call.note('a', 0);
      await task.call.note('a', 0);
      await rebuildNames(cluster);
      await restartAll(cluster, ['s2', 's3']);
      await refused(task.with({ timeoutMs: 9000 }).call.report(), 'TIMEOUT', /waits for s1/);
      await crashAll(cluster);
      await cluster.restart('s1');
      expect((await task.call.report()).total).to.equal(1);
      await refused(careful.with({ timeoutMs: 9000 }).call.report(), 'TIMEOUT');
      await cluster.restart('s2');
      expect(await waiting).to.equal(1);
    }),
  );

  it(
    'names the agents that a missing folder puts in doubt, and shuts that folder out',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      await task.call.note('a', 0);
      await crashAll(cluster, ['s1', 's2']);
      await task.call.note('a', 1);
      const { doubts } = await rebuildNames(cluster, survey(cluster, ['s1', 's2']));
      expect(doubts).to.deep.equal([{ agent: 'w', why: 'the folder of s3 is not given' }]);
      await refused(cluster.restart('s3'), 'CONFLICT', /before `darx rebuild-names`/);
      await Promise.all([
        restartAll(cluster, ['s1', 's2']),
        cluster.restart('s3', { disk: 'wipe' }),
      ]);
      expect((await task.call.report()).total).to.equal(1);
      const { rollback } = await task.status();
      expect(rollback!.cause).to.equal('accept-loss');
      await cluster.settled();
      await cluster.crashLeaderOf(task);
      expect((await task.status()).rollback).to.deep.equal(rollback);
    }),
  );

  it(
    'refuses a server that ran after its survey, and the former name service',
    story(async (cluster) => {
      await cluster.client.startTask(Witness, 'w');
      const former = await copyOf(cluster, 'names');
      await crashAll(cluster);
      const surveys = survey(cluster);
      await cluster.restart('s1');
      await rebuildNames(cluster, surveys);
      await refused(cluster.restart('s1'), 'CONFLICT', /before `darx rebuild-names`/);
      await cluster.restart('s2');
      expect(rebuild(survey(cluster), cluster.random).doubts[0]!.why).to.include('earlier rebuild');
      await cluster.restart('names', { disk: former });
      await refused(cluster.restart('s2'), 'CONFLICT', /before `darx rebuild-names`/);
    }),
  );

  it(
    'doubts an agent that ended while a server was away, and prefers its successor',
    story(async (cluster) => {
      const start = (name: string) => cluster.client.startTask(Witness, name);
      const [ended, reborn] = await Promise.all([start('ended'), start('reborn')]);
      await reborn.call.note('old', 0);
      await cluster.crash('s3');
      await Promise.all([ended.terminate(), reborn.terminate()]);
      await start('reborn');
      await cluster.sleep(1000);
      const { doubts } = await rebuildNames(cluster);
      expect(doubts.map(({ agent }) => agent)).to.deep.equal(['ended']);
      expect(doubts[0]!.why).to.include('may have been terminated');
      await restartAll(cluster);
      expect((await reborn.call.report()).total).to.equal(0);
    }),
  );

  it('refuses mixed clusters, a server given twice, and a name service in use', () =>
    simulate({ agents: [Witness] }, async (cluster) => {
      const [one, two] = survey(cluster);
      const { random } = cluster;
      expect(() => rebuild([one!, { ...two!, cluster: 'x' }], random)).to.throw(/different/);
      expect(() => rebuild([one!, one!], random)).to.throw(/s1 is given twice/);
      const rebuilt = rebuild([one!], random);
      await refused(publishToStore(storeOf(cluster, 'names'), rebuilt), 'CONFLICT', /already/);
    }));
});
