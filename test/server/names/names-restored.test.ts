import { expect } from 'chai';
import { simulate, type DiskCopy, type TestCluster } from 'darx/testing';
import { pack, unpack } from '../../../src/base/pack.js';
import { NameTable } from '../../../src/naming/name-table.js';
import { MOST_TOMBSTONES } from '../../../src/server/names/continuity.js';
import type { ServerRecord } from '../../../src/server/names/name-keys.js';
import { Witness } from '../../cluster/fixtures/witness.js';
import { refused } from '../../support/failure.js';
import { bytesOn, copyOf, crashAll, rebuildNames, restartAll, storeOf } from '../disk-support.js';

const story = (scenario: (cluster: TestCluster) => Promise<unknown>) => () =>
  simulate({ agents: [Witness], seeds: 2 }, scenario);

/** Long enough for every server to have written its mark. */
const MARKED_MS = 10_000;

const tableOf = (cluster: TestCluster) => new NameTable(storeOf(cluster, 'names'));

const tombstonesIn = (cluster: TestCluster): number =>
  tableOf(cluster)
    .all()
    .filter(([key]) => key.startsWith('ended/')).length;

/** Changes the name server's records while it is down. */
async function editNames(cluster: TestCluster, edit: (table: NameTable) => void) {
  await cluster.crash('names');
  const store = storeOf(cluster, 'names');
  edit(new NameTable(store));
  await new Promise<void>((synced) => store.afterSync(synced));
  await cluster.restart('names');
}

/** Puts an old copy back, with its revision far beyond any that the servers have seen. */
async function restore(cluster: TestCluster, disk: DiskCopy) {
  const mend = await cluster.partition('names', cluster.servers);
  await cluster.restart('names', { disk });
  await editNames(cluster, (table) => {
    for (let i = 0; i < 500; i++) table.set('other', Uint8Array.of(i));
  });
  await mend();
}

function untilFoundOut(cluster: TestCluster) {
  const id = () => Buffer.from(tableOf(cluster).get('cluster')![1]).toString();
  return cluster.until(() => id() === 'stale');
}

async function startWithNote(cluster: TestCluster, name: string) {
  const task = await cluster.client.startTask(Witness, name);
  await task.call.note('a', 0);
  return task;
}

describe('a name service that is back from an old copy, with a raised revision', () => {
  for (const [when, ageMs] of [
    ['a moment', 0],
    ['long', MARKED_MS],
  ] as const) {
    it(
      `leaves an agent serving that started ${when} before the restore`,
      story(async (cluster) => {
        const old = await copyOf(cluster, 'names');
        const late = await startWithNote(cluster, 'late');
        await cluster.sleep(ageMs);
        await restore(cluster, old);
        await untilFoundOut(cluster);
        expect(await late.call.note('a', 1)).to.equal(2);
        const newcomer = await cluster.connect();
        const same = await newcomer.startTask(Witness, 'late');
        expect(await same.call.note('a', 2)).to.equal(3);
        await refused(newcomer.startTask(Witness, 'new'), 'UNAVAILABLE', /rebuild-names/);

        expect(await rebuildNames(cluster)).to.deep.include({ agents: ['late'], doubts: [] });
        await restartAll(cluster);
        expect(await late.call.report()).to.deep.equal({ total: 3, faults: [] });
      }),
    );

    it(
      `is refused by stopped servers, whose agent started ${when} before they stopped`,
      story(async (cluster) => {
        const old = await copyOf(cluster, 'names');
        const late = await startWithNote(cluster, 'late');
        await cluster.sleep(ageMs);
        await crashAll(cluster);
        await restore(cluster, old);
        for (const id of cluster.servers)
          await refused(cluster.restart(id), 'CONFLICT', /old copy.*rebuild-names/);
        await rebuildNames(cluster);
        await restartAll(cluster);
        expect((await late.call.report()).total).to.equal(1);
      }),
    );

    it(
      `does not bring back an agent that ended ${when} before the servers stopped`,
      story(async (cluster) => {
        const task = await startWithNote(cluster, 'w');
        await cluster.sleep(MARKED_MS);
        const old = await copyOf(cluster, 'names');
        await cluster.crash('s3');
        await task.call.note('a', 1);
        await cluster.sleep(MARKED_MS);
        await task.terminate();
        await cluster.until(() => bytesOn(cluster, 's1') === 0);
        await cluster.sleep(ageMs);
        await crashAll(cluster);
        await restore(cluster, old);
        // By the old view, the copy on s3 is in sync.
        for (const id of ['s1', 's3']) await refused(cluster.restart(id), 'CONFLICT', /old copy/);
      }),
    );
  }

  it(
    'is noticed by a tombstone alone',
    story(async (cluster) => {
      const task = await startWithNote(cluster, 'w');
      await cluster.sleep(MARKED_MS);
      const old = await copyOf(cluster, 'names');
      await task.terminate();
      await cluster.until(() => bytesOn(cluster, 's1') === 0);
      await crashAll(cluster);
      await restore(cluster, old);
      await refused(cluster.restart('s1'), 'CONFLICT', /old copy/);
    }),
  );

  it(
    'costs no agent its data when a server that knows no better has given its name away',
    story(async (cluster) => {
      await cluster.sleep(MARKED_MS);
      await cluster.crash('s3');
      const old = await copyOf(cluster, 'names');
      await startWithNote(cluster, 'w');
      await crashAll(cluster);
      const held = bytesOn(cluster, 's1');
      await restore(cluster, old);
      await cluster.restart('s3');
      await (await cluster.connect()).startTask(Witness, 'w', { replicas: 1 });
      await cluster.sleep(MARKED_MS);
      await refused(cluster.restart('s1'), 'CONFLICT', /old copy/);

      const { doubts } = await rebuildNames(cluster);
      expect(doubts[0]!.why).to.include('two agents have that name');
      for (let run = 0; run < 2; run++) {
        await restartAll(cluster);
        await cluster.sleep(MARKED_MS);
      }
      expect(bytesOn(cluster, 's1')).to.be.at.least(held);
    }),
  );
});

describe('a server that was away', () => {
  /** Ends the agent "w" as a server of release 1 does, with no tombstone. */
  const endWithoutTombstone = (table: NameTable): void => {
    const record = unpack<ServerRecord>(table.get('server/s1')![1]);
    delete record.marks;
    table.set('server/s1', pack(record));
    table.set('agent/w', null);
  };

  it(
    'erases an agent that it saw before its mark, with no tombstone',
    story(async (cluster) => {
      await startWithNote(cluster, 'w');
      await cluster.sleep(MARKED_MS);
      await crashAll(cluster);
      await editNames(cluster, endWithoutTombstone);
      await cluster.restart('s3');
      await cluster.until(() => bytesOn(cluster, 's3') === 0);
    }),
  );

  it(
    'keeps a copy for good if nothing shows what became of its agent, and raises no alarm',
    story(async (cluster) => {
      await startWithNote(cluster, 'w');
      await crashAll(cluster);
      await editNames(cluster, endWithoutTombstone);
      for (let run = 0; run < 2; run++) {
        await restartAll(cluster);
        await cluster.sleep(120_000);
      }
      for (const id of cluster.servers) expect(bytesOn(cluster, id)).to.be.above(0);
      await startWithNote(cluster, 'another');
    }),
  );

  it(
    'raises no alarm if the server of release 1 that ended its agent has left for good',
    story(async (cluster) => {
      await editNames(cluster, (table) => {
        const record = unpack<ServerRecord>(table.get('server/s1')![1]);
        delete record.marks;
        table.set('server/old', pack({ ...record, id: 'old', address: 'old:1', types: [] }));
      });
      await cluster.sleep(MARKED_MS);
      await startWithNote(cluster, 'w');
      await crashAll(cluster);
      await editNames(cluster, (table) => {
        table.set('agent/w', null);
        table.set('server/old', null);
      });
      await restartAll(cluster);
      await startWithNote(cluster, 'another');
    }),
  );

  it(
    'finds the tombstones that it needs, which go once all servers are past them',
    story(async (cluster) => {
      const churn = async () => {
        for (let i = 0; i < 3; i++) {
          await (await startWithNote(cluster, 'brief')).terminate();
          await cluster.sleep(MARKED_MS);
        }
      };
      const task = await startWithNote(cluster, 'w');
      await cluster.crash('s3');
      await task.terminate();
      await churn();
      expect(tombstonesIn(cluster)).to.equal(4);
      await cluster.restart('s3');
      await cluster.until(() => bytesOn(cluster, 's3') === 0);
      await churn();
      expect(tombstonesIn(cluster)).to.be.at.most(1);
    }),
  );

  it('keeps its copy, and raises no alarm, if there were too many tombstones to keep', () =>
    simulate({ agents: [Witness] }, async (cluster) => {
      const task = await startWithNote(cluster, 'w');
      await cluster.crash('s3');
      await task.terminate();
      await cluster.sleep(MARKED_MS);
      await editNames(cluster, (table) => {
        for (let i = 0; i < MOST_TOMBSTONES; i++) table.set(`ended/${i}`, Buffer.from('other'));
      });
      await startWithNote(cluster, 'solo');
      await cluster.sleep(MARKED_MS);
      expect(tombstonesIn(cluster)).to.equal(MOST_TOMBSTONES);
      await cluster.restart('s3');
      await startWithNote(cluster, 'another');
      const copies = [...storeOf(cluster, 's3').load()].flatMap(
        ({ rows }) => rows.get('meta') ?? [],
      );
      expect(copies.map((meta) => unpack<{ name: string }>(meta).name)).to.include('w');
    }));
});

describe('an idle cluster', () => {
  it(
    'writes nothing to its name service, also when that restarts',
    story(async (cluster) => {
      await startWithNote(cluster, 'w');
      await cluster.sleep(MARKED_MS);
      const { revision } = tableOf(cluster);
      await cluster.restart('names');
      await cluster.sleep(120_000);
      expect(tableOf(cluster).revision).to.equal(revision);
    }),
  );
});
