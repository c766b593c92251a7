import { expect } from 'chai';
import { TaskShell, type BackupOptions, type DarxClient, type Limits } from 'darx';
import { simulate, type TestCluster } from 'darx/testing';
import { backUp } from '../../src/client/backup/backup.js';
import { restore } from '../../src/client/backup/restore.js';
import { refused } from '../support/failure.js';
import { Witness } from './fixtures/witness.js';
import { startLoad } from './load.js';

/** The keys that effects have been given, and whether the outside world answers. */
const outside = { keys: [] as string[], answers: true };

class Clerk extends TaskShell {
  state = { sent: 0, paid: 0 };

  async forward(count: number) {
    const to = this.ctx.findTask<Witness>('w');
    for (let i = 0; i < count; i++) await to.send.note('clerk', this.state.sent++);
  }

  async pay() {
    await this.ctx.effect('pay', ({ idempotencyKey }) => {
      outside.keys.push(idempotencyKey);
      return outside.answers ? undefined : new Promise(() => {});
    });
    return ++this.state.paid;
  }

  async ask() {
    await this.ctx.findTask<Witness>('w').call.note('clerk', this.state.sent++);
  }
}

const SEEDS = 2;
const story = (scenario: (cluster: TestCluster) => Promise<unknown>, limits?: Partial<Limits>) => {
  return () => simulate({ agents: [Witness, Clerk], seeds: SEEDS, limits }, scenario);
};

async function take({ router }: DarxClient, options?: BackupOptions): Promise<Buffer> {
  const parts: Uint8Array[] = [];
  await backUp(router, { write: async (bytes) => void parts.push(bytes) }, options);
  return Buffer.concat(parts);
}

function put({ router }: DarxClient, bytes: Buffer, options?: BackupOptions) {
  const read = async (at: number, length: number) => bytes.subarray(at, at + length);
  return restore(router, { name: 'b', size: bytes.length, read }, options);
}

/** Puts an agent's only replicant on a server. */
async function moveTo(task, server: string) {
  const { leader } = await task.status();
  if (leader === server) return task.setLeaderAt(server);
  await task.replicateTo(server);
  await task.setLeaderAt(server);
  await task.killReplicantAt(leader);
}

/** A clerk whose messages cannot reach the witness until `mend` is called. */
async function cutOffClerk(cluster: TestCluster) {
  const clerk = await cluster.client.startTask(Clerk, 'clerk', { replicas: 1 });
  const witness = await cluster.client.startTask(Witness, 'w', { replicas: 1 });
  await moveTo(clerk, 's1');
  await moveTo(witness, 's2');
  await cluster.settled();
  return { clerk, witness, mend: await cluster.partition('s1', 's2') };
}

describe('a backup', () => {
  it(
    'holds a committed point of an agent under load, though servers fall during both transfers',
    story(
      async (cluster) => {
        const { client } = cluster;
        const task = await client.startTask(Witness, 'w', { strategy: 'quorum', minInSync: 2 });
        await task.call.store(0, 'x'.repeat(2000));
        const load = startLoad(task, 2);
        await load.progress(cluster);
        const faults: Promise<unknown>[] = [];
        const once = (victims: string[]) => (progress: { bytes: number }) => {
          if (progress.bytes > 0)
            faults.push(...victims.splice(0).map((id) => cluster.restart(id)));
        };
        const least = (await task.call.report()).total;
        const bytes = await take(client, { onProgress: once([await cluster.leaderOf(task)]) });
        const most = (await task.call.report()).total;
        await load.verify();
        await task.terminate();
        const result = await put(client, bytes, { onProgress: once(cluster.servers) });
        await Promise.all(faults);
        expect(faults).to.have.length(4);
        expect(result).to.deep.equal({ restored: ['w'], skipped: [] });
        const { total, next, bulk } = await task.readState();
        expect(total).to.be.within(least, most);
        expect(next['c0'] + next['c1']).to.equal(total);
        expect(bulk.get(0)).to.have.length(2000);
        expect(await task.status()).to.include({ strategy: 'quorum', minInSync: 2, replicas: 3 });
      },
      { chunkBytes: 64 },
    ),
  );

  it(
    'does not hold what is not committed',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      const leader = await cluster.leaderOf(task);
      const others = [...cluster.servers.filter((id) => id !== leader), 'names'];
      const mend = await cluster.partition(leader, others);
      const doomed = await cluster.connect();
      doomed
        .findTask<Witness>('w')
        .call.note('a', 0)
        .catch(() => {});
      await cluster.until(async () => (await cluster.statesOf(task))[leader]!['total'] === 1);
      await cluster.crash(doomed);
      const bytes = await take(cluster.client);
      await mend();
      const { total } = await task.call.report();
      await task.terminate();
      await put(cluster.client, bytes);
      expect([total, (await task.call.report()).total]).to.deep.equal([0, 0]);
    }),
  );

  it(
    'fails, naming the agent, if one has no leader, and can replace one that is lost',
    story(async (cluster) => {
      const { client } = cluster;
      const task = await client.startTask(Witness, 'w', { replicas: 1 });
      await task.call.note('a', 0);
      const bytes = await take(client);
      await cluster.restart(await cluster.leaderOf(task), { disk: 'wipe' });
      await refused(take(client), 'AGENT_LOST', /Cannot back up agent "w"/);
      expect(await put(client, bytes)).to.deep.equal({ restored: [], skipped: ['w'] });
      await task.terminate();
      await put(client, bytes);
      expect(await task.call.note('a', 1)).to.equal(2);
    }),
  );

  it('is refused whole if any byte is wrong, or any is missing', () =>
    simulate({ agents: [Witness] }, async ({ client }) => {
      const tasks = await Promise.all(['a', 'b'].map((name) => client.startTask(Witness, name)));
      const bytes = await take(client);
      await Promise.all(tasks.map((task) => task.terminate()));
      for (let at = 0; at < bytes.length; at += 7) {
        const spoiled = Buffer.from(bytes);
        spoiled[at]! ^= 0x40;
        await refused(put(client, spoiled), 'STORAGE_DAMAGED');
        await refused(put(client, bytes.subarray(0, at)), 'STORAGE_DAMAGED');
      }
      const first = 'darx backup 1\n'.length;
      const second = first + 4 + bytes.readUInt32BE(first) + 32;
      const gap = Buffer.concat([bytes.subarray(0, first), bytes.subarray(second)]);
      await refused(put(client, gap), 'STORAGE_DAMAGED', /a record is missing/);
      await refused(put(client, Buffer.concat([bytes, bytes])), 'STORAGE_DAMAGED', /past its end/);
      await refused(put(client, Buffer.from('darx backup 3\n')), 'INCOMPATIBLE', /newer darx/);
      await refused(put(client, bytes, { agents: ['a', 'c'] }), 'UNKNOWN_AGENT', /no agent "c"/);
      expect(await client.listTasks()).to.deep.equal([]);
    }));

  it('is refused whole by servers that lack the code, or have older code', async () => {
    class Newer extends Clerk {
      static override type = 'Clerk';
      static override version = 2;
    }
    let bytes: Buffer;
    await simulate({ agents: [Witness, Newer] }, async ({ client }) => {
      await Promise.all([client.startTask(Witness, 'a'), client.startTask(Newer, 'b')]);
      bytes = await take(client);
    });
    await simulate({ agents: [Witness] }, async (cluster) => {
      await refused(put(cluster.client, bytes), 'UNKNOWN_TYPE', /"Clerk"/);
      await cluster.addServer({ agents: [Clerk] });
      await refused(put(cluster.client, bytes), 'INCOMPATIBLE', /version 2 of Clerk/);
      expect(await cluster.client.listTasks()).to.deep.equal([]);
    });
  });
});

describe('a restored agent', () => {
  it(
    'is founded once by racing restores, and is never overwritten',
    story(async (cluster) => {
      const task = await cluster.client.startTask(Witness, 'w');
      const bytes = await take(cluster.client);
      await task.terminate();
      const clients = [cluster.client, await cluster.connect()];
      const results = await Promise.all(clients.map((client) => put(client, bytes)));
      expect(results.flatMap(({ restored }) => restored)).to.deep.equal(['w']);
      await task.call.note('a', 0);
      expect(await put(cluster.client, bytes)).to.deep.equal({ restored: [], skipped: ['w'] });
      expect((await task.call.report()).total).to.equal(1);
    }),
  );

  it(
    'does not repeat sends that arrived after the backup, and its new ones are not taken for retries',
    story(async (cluster) => {
      const { clerk, witness, mend } = await cutOffClerk(cluster);
      await clerk.call.forward(3);
      const bytes = await take(cluster.client, { agents: ['clerk'] });
      await mend();
      await clerk.call.forward(2);
      await clerk.terminate();
      await put(cluster.client, bytes);
      await clerk.call.forward(1);
      await cluster.settled();
      // It has forgotten its fourth and fifth message, so it numbers a new one as the fourth.
      expect(await witness.call.report()).to.deep.equal({ total: 6, faults: ['clerk: 3 for 5'] });
    }),
  );

  it(
    'delivers what it inherited before what it sends anew',
    story(
      async (cluster) => {
        const { clerk, witness, mend } = await cutOffClerk(cluster);
        await clerk.call.forward(20);
        await clerk.suspend();
        await clerk.send.forward(20);
        const bytes = await take(cluster.client);
        await mend();
        await Promise.all([clerk.terminate(), witness.terminate()]);
        await put(cluster.client, bytes);
        await clerk.resume();
        await cluster.settled();
        expect(await witness.call.report()).to.deep.equal({ total: 40, faults: [] });
      },
      { windowMessages: 1 },
    ),
  );

  it(
    'waits for the others of its backup, also if the restore is cut short and repeated',
    story(async (cluster) => {
      const { clerk, witness, mend } = await cutOffClerk(cluster);
      await clerk.call.forward(3);
      const bytes = await take(cluster.client);
      await mend();
      await Promise.all([clerk.terminate(), witness.terminate()]);
      const stop = new AbortController();
      const onProgress = ({ agents }) => agents > 0 && stop.abort();
      const options = { agents: ['clerk'], onProgress, signal: stop.signal };
      await refused(put(cluster.client, bytes, options), 'ABORTED');
      await refused(clerk.with({ timeoutMs: 9000 }).call.forward(0), 'TIMEOUT', /its restore/);
      const result = await put(cluster.client, bytes);
      expect(result).to.deep.equal({ restored: ['clerk', 'w'], skipped: [] });
      await cluster.settled();
      expect(await witness.call.report()).to.deep.equal({ total: 3, faults: [] });
      expect(await clerk.deadLetters()).to.deep.equal([]);
    }),
  );

  it(
    'resumes a turn whose call was in flight',
    story(async (cluster) => {
      const { clerk, witness, mend } = await cutOffClerk(cluster);
      await clerk.send.ask();
      await cluster.sleep(100);
      const bytes = await take(cluster.client, { agents: ['clerk'] });
      await mend();
      await clerk.terminate();
      await put(cluster.client, bytes);
      await cluster.settled();
      expect(await witness.call.report()).to.deep.equal({ total: 1, faults: [] });
    }),
  );

  it('repeats an effect in flight under its key, through two restores, and never reuses a later key', () =>
    simulate({ agents: [Clerk] }, async (cluster) => {
      Object.assign(outside, { keys: [], answers: false });
      const { client } = cluster;
      const clerk = await client.startTask(Clerk, 'clerk');
      await clerk.send.pay();
      for (let life = 0; life < 2; life++) {
        await cluster.sleep(100);
        const bytes = await take(client);
        outside.answers = true;
        await cluster.restart(await cluster.leaderOf(clerk));
        await clerk.call.pay();
        await clerk.terminate();
        outside.answers = life === 1;
        await put(client, bytes);
      }
      expect(await clerk.call.pay()).to.equal(2);
      const [first] = outside.keys;
      const later = outside.keys.filter((key) => key !== first);
      expect([outside.keys.length, later.length, new Set(later).size]).to.deep.equal([8, 3, 3]);
    }));
});
