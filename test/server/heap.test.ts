import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate, type TestCluster } from 'darx/testing';
import { backUp } from '../../src/client/backup/backup.js';
import { restore } from '../../src/client/backup/restore.js';

const rowsOf = (count: number) => Array.from({ length: count }, (_, id) => ({ id }));

class Table extends TaskShell {
  static override readers = ['countLater'];
  state = { rows: [] as { id: number }[], byName: new Map<string, object>(), visits: 0 };

  add(count: number) {
    for (const row of rowsOf(count)) this.state.rows.push(row);
    return this.state.rows.length;
  }

  name(name: string) {
    this.state.byName.set(name, { name });
  }

  rename(from: string, to: string) {
    const { byName } = this.state;
    byName.set(to, byName.get(from)!);
    byName.delete(from);
  }

  forget(name: string) {
    this.state.byName.delete(name);
  }

  keepEven() {
    this.state.rows = this.state.rows.filter(({ id }) => id % 2 === 0);
  }

  rotate() {
    this.state.rows.shift();
    this.state.rows.push({ id: -1 });
  }

  clear() {
    this.state.rows = [];
  }

  visit() {
    return ++this.state.visits;
  }

  count() {
    return this.state.rows.length;
  }

  async countLater() {
    return this.state.rows.length;
  }

  sum() {
    return this.state.rows.reduce((sum, { id }) => sum + id, 0);
  }

  measure(value: unknown[]) {
    return value.length;
  }

  async fetch(count: number) {
    const fetched = this.ctx.effect('fetch', () => rowsOf(count));
    return fetched.then(
      ({ length }) => length,
      ({ code }) => code,
    );
  }

  async ask(name: string) {
    return (await this.ctx.findTask<Table>(name).call.all()).length;
  }

  all() {
    return this.state.rows;
  }

  async fetchAndWait(count: number) {
    await this.ctx.effect('fetch', () => rowsOf(count));
    await this.ctx.waitFor('go');
  }

  async addAndWait(count: number) {
    this.add(count);
    const more = await this.ctx.waitFor<number>('go');
    this.visit();
    return this.add(more);
  }

  addLater(ms: number) {
    this.ctx.after(ms, 'add', 1);
  }
}

/** Their estimate is above what counts as small. */
const MANY = 12_000;
const [NEARLY_FULL, FULL, OVERFULL] = [0.72, 0.78, 0.95];

const story = (scenario: (cluster: TestCluster) => Promise<unknown>) => () =>
  simulate({ agents: [Table], seeds: 1 }, scenario);

async function until(cluster: TestCluster, holds: () => Promise<boolean>): Promise<void> {
  while (!(await holds())) await cluster.sleep(500);
}

async function fill(cluster: TestCluster, share: number, ids = cluster.servers): Promise<void> {
  for (const id of ids) await cluster.fillHeap(id, share);
  await until(cluster, async () => {
    const servers = (await cluster.client.servers()).filter(({ id }) => ids.includes(id));
    return servers.every(({ nearlyFull = false }) => nearlyFull === share >= NEARLY_FULL);
  });
}

async function refusal(work: Promise<unknown>, text: RegExp) {
  const error = await work.then(
    () => expect.fail('It was not refused.'),
    (thrown) => thrown,
  );
  expect(error.code, error.message).to.equal('LIMIT_EXCEEDED');
  expect(error.message).to.match(text);
  return error;
}

async function backupOf(cluster: TestCluster, name: string): Promise<string> {
  const leader = await cluster.leaderOf(name);
  return cluster.servers.find((id) => id !== leader)!;
}

describe('a server whose heap fills', () => {
  it(
    'says so, and takes no new agent until it has room again',
    story(async (cluster) => {
      const { client } = cluster;
      await client.task(Table, 'old').call.visit();
      await fill(cluster, NEARLY_FULL, ['s1']);
      const stats = await client.stats();
      expect(stats.filter((one) => one.nearlyFull).map((one) => one.server)).to.eql(['s1']);
      const elsewhere = await client.startTask(Table, 'elsewhere');
      const { replicants } = await elsewhere.status();
      const inSync = replicants.filter((one) => one.inSync).map((one) => one.server);
      expect(inSync).to.have.members(['s2', 's3']);

      await fill(cluster, NEARLY_FULL);
      await refusal(client.startTask(Table, 'named'), /nearly full on s\d, s\d, s\d/);
      const error = await refusal(client.task(Table, 'new').call.visit(), /"Table\/new"/);
      expect(error.outcome).to.equal('not-handled');
      expect(await client.task(Table, 'old').call.add(1)).to.equal(1);

      await fill(cluster, 0);
      await client.startTask(Table, 'named');
      expect(await client.task(Table, 'new').call.visit()).to.equal(1);
    }),
  );

  for (const strategy of ['passive', 'active'] as const) {
    it(
      `rolls back a turn that adds to a state, and runs those that do not (${strategy})`,
      story(async (cluster) => {
        const table = await cluster.client.startTask(Table, 't', { strategy });
        await table.call.add(100);
        await table.call.name('a');
        await fill(cluster, FULL);
        await refusal(table.call.add(1), /what a turn adds to the state of agent "t"/);
        await refusal(table.call.name('b'), /no room/);
        await refusal(table.call.rename('a', 'a longer name'), /no room/);
        await table.call.rename('a', 'c');
        await table.call.rotate();
        await table.call.keepEven();
        expect(await table.call.visit()).to.equal(1);
        expect(await table.call.count()).to.equal(49);
        await table.call.forget('c');
        await table.call.clear();
        await cluster.assertAgree(table);
        await fill(cluster, 0);
        expect(await table.call.add(1)).to.equal(1);
      }),
    );

    it(
      `does not grow a state past what a backup says it can hold (${strategy})`,
      story(async (cluster) => {
        const table = await cluster.client.startTask(Table, 't', { strategy });
        const backup = await backupOf(cluster, 't');
        await fill(cluster, FULL, [backup]);
        await cluster.sleep(100);
        await refusal(table.call.add(1), new RegExp(`in the heap of ${backup}`));
        await table.call.visit();
        await cluster.assertAgree(table);
      }),
    );

    it(
      `goes on without a backup that has no room, which comes back whole (${strategy})`,
      story(async (cluster) => {
        const table = await cluster.client.startTask(Table, 't', { strategy });
        const backup = await backupOf(cluster, 't');
        await cluster.fillHeap(backup, OVERFULL);
        await table.with({ timeoutMs: 2000 }).call.add(MANY);
        await cluster.sleep(20_000);
        const { replicants } = await table.status();
        expect(replicants.filter((one) => one.inSync)).to.have.length(2);
        await fill(cluster, 0);
        await cluster.settled({ timeoutMs: 120_000 });
        expect(Object.keys(await cluster.statesOf(table))).to.have.length(3);
        await cluster.assertAgree(table);
      }),
    );
  }

  it(
    'takes up its own copies again after a restart',
    story(async (cluster) => {
      const table = await cluster.client.startTask(Table, 't');
      const backup = await backupOf(cluster, 't');
      await fill(cluster, NEARLY_FULL);
      await cluster.crash(backup);
      await table.call.visit();
      await cluster.sleep(5000);
      await cluster.restart(backup);
      await cluster.sleep(5000);
      const { replicants } = await table.status();
      expect(replicants.filter((one) => one.inSync)).to.have.length(3);
    }),
  );

  it(
    'says what a group waits for that cannot do without such a backup',
    story(async (cluster) => {
      const table = await cluster.client.startTask(Table, 't', { minInSync: 3 });
      const backup = await backupOf(cluster, 't');
      await cluster.fillHeap(backup, OVERFULL);
      const added = table.call.add(MANY);
      await until(cluster, async () => (await table.status()).blocked !== undefined);
      expect((await table.status()).blocked).to.include(`${backup} (whose heap is full)`);
      await cluster.fillHeap(backup, 0);
      expect(await added).to.equal(MANY);
      await cluster.assertAgree(table);
    }),
  );

  it(
    'refuses large arguments, signals, results, replies and copies',
    story(async (cluster) => {
      const { client } = cluster;
      const [table, other] = [
        await client.startTask(Table, 't'),
        await client.startTask(Table, 'other'),
      ];
      await other.call.add(MANY);
      await fill(cluster, 0.86);
      const rows = rowsOf(MANY);
      const error = await refusal(table.call.measure(rows), /the arguments/);
      expect(error.outcome).to.equal('not-handled');
      await refusal(table.send.measure(rows), /the arguments/);
      await refusal(table.signal('go', rows), /the arguments/);
      expect(await table.call.fetch(MANY)).to.equal('LIMIT_EXCEEDED');
      await refusal(table.call.ask('other'), /the result of the call/);
      await refusal(other.call.countLater(), /the state of agent "other"/);
      await refusal(other.call.sum(), /reads and writes at once/);
      expect(await table.call.measure([1])).to.equal(1);
      expect(await table.call.fetch(1)).to.equal(1);
      expect(await other.call.all()).to.have.length(MANY);
      await other.call.clear();
    }),
  );

  it(
    'fails a resumed turn whose recorded result has no room',
    story(async (cluster) => {
      const table = await cluster.client.startTask(Table, 't');
      const job = await table.begin.fetchAndWait(MANY);
      await until(cluster, async () => (await table.status()).waiting === true);
      await fill(cluster, 0.86);
      await cluster.crashLeaderOf(table);
      await table.signal('go');
      await refusal(job.result(), /the result of the effect/);
    }),
  );

  for (const whose of ['leader', 'backup']) {
    it(
      `does not hold what a turn has committed before a wait against it, with a full ${whose}`,
      story(async (cluster) => {
        const table = await cluster.client.startTask(Table, 't');
        const waitAmidFullHeap = async (more: number) => {
          await fill(cluster, 0);
          const job = await table.begin.addAndWait(100);
          await until(cluster, async () => (await table.status()).waiting === true);
          const backup = await backupOf(cluster, 't');
          if (whose === 'leader') await table.setLeaderAt(backup);
          await fill(cluster, FULL, [backup]);
          await cluster.sleep(100);
          await table.signal('go', more);
          return job.result();
        };
        expect(await waitAmidFullHeap(0)).to.equal(100);
        await refusal(waitAmidFullHeap(MANY), /what a turn adds/);
        expect(await table.call.count()).to.equal(200);
      }),
    );
  }

  it(
    'does not call a repeat unhandled, whose arguments have no room',
    story(async (cluster) => {
      const table = await cluster.client.startTask(Table, 't');
      const measure = () => table.with({ idempotencyKey: 'once' }).call.measure(rowsOf(MANY));
      await measure();
      await fill(cluster, 0.86);
      expect((await refusal(measure(), /the arguments/)).outcome).to.equal('unknown');
    }),
  );

  it(
    'lets a large keyed agent sleep on, and fires its timer once there is room',
    story(async (cluster) => {
      const [large, small] = ['large', 'small'].map((key) => cluster.client.task(Table, key));
      await large.call.add(MANY);
      await large.call.addLater(100_000);
      await small.call.visit();
      await fill(cluster, 0.86);
      await cluster.advance(110_000);
      await refusal(large.call.count(), /the state of agent "Table\/large"/);
      expect(await small.call.visit()).to.equal(2);
      await fill(cluster, 0);
      await cluster.advance(6000);
      const { rows } = Object.values(await cluster.statesOf<Table['state']>(large))[0];
      expect(rows).to.have.length(MANY + 1);
    }),
  );

  it(
    'refuses a restore that has no room',
    story(async (cluster) => {
      const { router } = cluster.client;
      const table = await cluster.client.startTask(Table, 't');
      await table.call.add(MANY);
      const parts: Uint8Array[] = [];
      await backUp(router, { write: async (bytes) => void parts.push(bytes) });
      await table.terminate();
      const bytes = Buffer.concat(parts);
      const read = async (at: number, length: number) => bytes.subarray(at, at + length);
      const put = () => restore(router, { name: 'b', size: bytes.length, read });
      await fill(cluster, 0.86);
      await refusal(put(), /heap/);
      await fill(cluster, 0);
      await put();
      expect(await cluster.client.findTask<Table>('t').call.count()).to.equal(MANY);
    }),
  );

  it('loses and repeats nothing while heaps fill and empty amid other faults', () =>
    simulate({ agents: [Table], seeds: 2, limits: { poisonAttempts: 1000 } }, async (cluster) => {
      const { client, servers } = cluster;
      const tables = [client.task(Table, 'keyed')];
      await tables[0].call.count();
      for (const strategy of ['passive', 'active', 'quorum'] as const)
        tables.push(await client.startTask(Table, strategy, { strategy }));
      let over = false;
      const pick = <T>(items: T[]): T => items[Math.floor(cluster.random() * items.length)];
      const visits = tables.map(async (table) => {
        for (let visit = 1; !over; visit++) {
          expect(await table.with({ timeoutMs: 600_000 }).call.visit()).to.equal(visit);
          await cluster.sleep(300);
        }
      });
      cluster.chaos();
      for (let round = 0; round < 15; round++) {
        await cluster.fillHeap(pick(servers), pick([0, 0, FULL, OVERFULL]));
        await cluster.sleep(pick([100, 1500, 3000]));
      }
      over = true;
      await cluster.heal();
      await Promise.all(visits);
      await cluster.settled({ timeoutMs: 120_000 });
      for (const table of tables) await cluster.assertAgree(table);
    }));
});
