import { expect } from 'chai';
import { simulate } from 'darx/testing';
import { refused } from '../support/failure.js';
import { put, take } from './backup-support.js';
import { allAsleep, awake, Cart, DAY_MS, keys, leaderOf, story, world } from './story.js';

const fill = (darx, names) => Promise.all(names.map((key) => darx.task(Cart, key).call.add(key)));
const end = (darx, names) => Promise.all(names.map((key) => darx.task(Cart, key).terminate()));
const itemsOf = (darx, names) =>
  Promise.all(names.map((key) => darx.findTask(`Cart/${key}`).call.items()));

async function listed(darx, query = {}) {
  const found = [];
  for await (const { key } of darx.tasks({ type: Cart, ...query })) found.push(key);
  return found.sort();
}

class Relay extends Cart {
  static type = 'Cart';
  static replication = { shards: 1 };
  post(key, count) {
    for (let i = 0; i < count; i++) this.ctx.task(Cart, key).send.add(i);
  }
}

class Foreman extends Cart {
  async work() {
    try {
      await this.ctx.waitFor('done');
    } catch (error) {
      this.state.items.push(error.code);
    }
  }
  quit() {
    this.ctx.terminate();
    return 'gone';
  }
  async callOn(key) {
    await this.ctx.task(Foreman, key).call.work();
  }
  async supervise(key) {
    const job = await this.ctx.task(Foreman, key).begin.work();
    const result = job.result();
    await this.ctx.effect('note', () => world.effects.push('reading'));
    await Promise.race([result, this.ctx.waitFor('enough')]);
    await job.cancel();
    await job.result();
  }
}

describe('a restored turn', () => {
  /** Begins a job that keeps a worker waiting, and puts both agents back from a backup. */
  async function restoredIn(cluster, handler) {
    const darx = cluster.client;
    const [boss, worker] = ['boss', 'worker'].map((key) => darx.task(Foreman, key));
    await worker.call.items();
    const job = await boss.begin[handler]('worker');
    await cluster.until(async () => (await worker.status()).mailbox === 1);
    if (handler === 'supervise') await cluster.until(() => world.effects.includes('reading'));
    const { file } = await take(darx);
    for (const agent of [boss, worker]) await agent.terminate({ force: true });
    await put(darx, file);
    return { boss, worker, job: boss.with({ timeoutMs: 10_000 }).job(job.id) };
  }

  story(
    'cancels the call that it made before the backup',
    async (darx, cluster) => {
      const { worker, job } = await restoredIn(cluster, 'callOn');
      await job.cancel();
      expect(await worker.with({ timeoutMs: 10_000 }).call.items()).to.deep.equal(['CANCELLED']);
    },
    { agents: [Foreman] },
  );

  story(
    'reaches the job whose result it has waited for since before the backup',
    async (darx, cluster) => {
      const { boss, worker, job } = await restoredIn(cluster, 'supervise');
      await boss.signal('enough');
      await job.result();
      expect(await worker.call.items()).to.deep.equal(['CANCELLED']);
    },
    { agents: [Foreman] },
  );
});

describe('a backup of keyed agents', () => {
  it('goes into a cluster with other shards and agents of its own, and wakes nobody', async () => {
    const names = keys(600);
    const large = 'x'.repeat(300_000);
    const options = { latencyMs: 1, varyLimits: false };
    let backup;
    await simulate({ agents: [Cart], ...options }, async (cluster) => {
      const darx = cluster.client;
      await fill(darx, names);
      await darx.task(Cart, 'k1').call.label({ status: 'paid' });
      await darx.task(Cart, 'k2').with({ idempotencyKey: 'once' }).call.add(large);
      await darx.task(Cart, 'k3').call.remind(8000);
      await darx.task(Cart, 'k4').call.label({ status: 'paid' });
      await darx.task(Cart, 'k4').setReplicas(2);
      await allAsleep(cluster);
      const seen = [];
      backup = await take(darx, { onProgress: (progress) => seen.push(progress) });
      expect(backup).to.deep.include({ agents: ['Cart/k4'], keyed: 599 });
      expect(seen.at(-1)).to.include({ agents: 600, total: 600 });
      expect(await awake(darx)).to.equal(0);
    });
    class Spread extends Cart {
      static type = 'Cart';
      static replication = { shards: 3 };
    }
    await simulate({ agents: [Spread], ...options }, async (cluster) => {
      // The first client of each simulation has the same id.
      const darx = await cluster.connect();
      await darx.task(Cart, 'k5').call.add('mine');
      await darx.startTask(Cart, 'Cart/k6');
      await allAsleep(cluster);
      expect(await put(darx, backup.file)).to.deep.equal({
        restored: ['Cart/k4'],
        skipped: [],
        keyed: { restored: 597, skipped: 2 },
      });
      expect(await awake(darx)).to.equal(0);
      expect(await listed(darx, { labels: { status: 'paid' } })).to.deep.equal(['k1', 'k4']);
      const others = { k2: ['k2', large], k5: ['mine'], k6: [] };
      const once = darx.task(Cart, 'k2').with({ idempotencyKey: 'once' });
      expect(await once.call.add(large)).to.equal(2);
      expect(await itemsOf(darx, names)).to.deep.equal(names.map((key) => others[key] ?? [key]));
      expect((await darx.task(Cart, 'k4').status()).replicas).to.equal(2);
      await cluster.sleep(10_000);
      expect(await darx.task(Cart, 'bell').call.items()).to.deep.equal(['k3']);
    });
  });

  it('keeps the jobs of an agent that has ended for their whole time', async () => {
    const options = { agents: [Foreman], latencyMs: 1, varyLimits: false };
    let backup, id;
    await simulate(options, async (cluster) => {
      const foreman = cluster.client.task(Foreman, 'a');
      ({ id } = await foreman.begin.quit());
      await cluster.until(async () => !Object.keys(await cluster.statesOf(foreman)).length);
      backup = await take(cluster.client);
    });
    await simulate(options, async (cluster) => {
      const darx = await cluster.connect();
      await put(darx, backup.file);
      const job = darx.task(Foreman, 'a').job(id);
      await cluster.advance(DAY_MS / 2);
      expect(await job.result()).to.equal('gone');
      await cluster.advance(DAY_MS);
      await refused(job.result());
    });
  });

  story('lets none run until a restore that was cut short is repeated', async (darx, cluster) => {
    const names = keys(20);
    await fill(darx, names);
    await Promise.all(names.map((key) => darx.task(Cart, key).call.remind(3000)));
    const { file } = await take(darx);
    await end(darx, names);
    const stop = new AbortController();
    const onProgress = ({ agents }) => agents > 0 && stop.abort();
    await refused(put(darx, file, { onProgress, signal: stop.signal }), 'ABORTED');
    await cluster.sleep(5000);
    expect(await listed(darx)).to.deep.equal([]);
    const early = darx.task(Cart, 'k0').with({ timeoutMs: 2000 }).call.add('early');
    await refused(early, 'TIMEOUT', /restore/);

    await cluster.restart('s1');
    expect((await put(darx, file)).keyed).to.deep.equal({ restored: 20, skipped: 0 });
    await cluster.sleep(1000);
    expect(await darx.task(Cart, 'bell').call.items()).to.have.members(names);
    expect((await put(darx, file)).keyed).to.deep.equal({ restored: 0, skipped: 20 });
  });

  story('survives the fall of servers during both transfers', async (darx, cluster) => {
    const names = keys(600);
    await fill(darx, names);
    const faults = [];
    const once = (victims) => ({
      onProgress: ({ agents }) =>
        agents > 0 && faults.push(...victims.splice(0).map((id) => cluster.restart(id))),
    });
    const { file, keyed } = await take(darx, once([await leaderOf(darx.task(Cart, 'k0'))]));
    expect(keyed).to.equal(600);
    await end(darx, names);
    const result = await put(darx, file, once([...cluster.servers]));
    await Promise.all(faults);
    expect(result.keyed).to.deep.equal({ restored: 600, skipped: 0 });
    expect(await itemsOf(darx, names)).to.deep.equal(names.map((key) => [key]));
  });

  story(
    'neither loses nor doubles the messages in an outbox',
    async (darx, cluster) => {
      await fill(darx, ['from', 'to']);
      const sent = Array.from({ length: 30 }, (_, i) => i);
      let inFlight = 0;
      for (let delayMs = 0; delayMs < 30; delayMs += 2) {
        const posted = darx.task(Relay, 'from').call.post('to', 30);
        await cluster.sleep(delayMs);
        const [{ file }, { outbox }] = await Promise.all([
          take(darx),
          darx.task(Cart, 'from').status(),
        ]);
        inFlight += outbox;
        await posted;
        await cluster.sleep(100);
        await end(darx, ['from', 'to']);
        await put(darx, file);
        await cluster.sleep(1000);
        const [, ...items] = await darx.task(Cart, 'to').call.items();
        expect(items).to.deep.equal(Array.from({ length: delayMs / 2 + 1 }, () => sent).flat());
      }
      expect(inFlight).to.be.above(0);
    },
    { agents: [Relay], latencyMs: 3 },
  );

  story('has each agent once, at whatever step its promotion is', async (darx, cluster) => {
    const names = keys(12);
    await fill(darx, names);
    const promotions = names.map(async (key, i) => {
      await cluster.sleep(4 * i);
      await darx.task(Cart, key).call.matter(0.9);
    });
    const backups = await Promise.all(
      names.map((_, i) => cluster.sleep(7 * i).then(() => take(darx))),
    );
    await Promise.all(promotions);
    for (const { agents, keyed = 0 } of backups) expect(agents.length + keyed).to.equal(12);
    const mixed = backups.filter(({ agents, keyed }) => agents.length > 0 && keyed > 0);
    expect(mixed).not.to.deep.equal([]);
    for (const { file } of [backups[0], ...mixed.slice(0, 2)]) {
      await cluster.until(async () => (await darx.listTasks()).length === 12);
      await end(darx, names);
      const { restored, keyed } = await put(darx, file);
      expect(restored.length + keyed.restored).to.equal(12);
      expect(await itemsOf(darx, names)).to.deep.equal(names.map((key) => [key]));
      await Promise.all(names.map((key) => darx.task(Cart, key).call.matter(0.9)));
    }
  });

  story('is skipped for an agent whose promotion is under way', async (darx, cluster) => {
    const names = keys(12);
    await fill(darx, names);
    await Promise.all(names.map((key) => darx.task(Cart, key).setReplicas(2)));
    const { file } = await take(darx);
    await end(darx, names);
    await cluster.sleep(100);
    await fill(darx, names);
    const races = names.map(async (key, i) => {
      await darx.task(Cart, key).call.matter(0.9);
      await cluster.sleep(2 * i);
      return (await put(darx, file, { agents: [`Cart/${key}`] })).restored;
    });
    expect((await Promise.all(races)).flat()).to.deep.equal([]);
  });

  story('takes the agents or shards that are named', async (darx) => {
    const names = keys(8);
    await fill(darx, names);
    const [{ name: shard }] = await darx.listShards();
    const [all, one] = [await take(darx), await take(darx, { agents: ['Cart/k1'] })];
    const half = await take(darx, { agents: [shard] });
    expect(one.agents).to.deep.equal(['Cart/k1']);
    expect(half.keyed).to.be.within(1, 7);
    await refused(take(darx, { agents: ['Cart/none'] }), 'UNKNOWN_AGENT', /Cart\/none/);
    await end(darx, names);
    await refused(put(darx, one.file, { agents: ['Cart/k2'] }), 'UNKNOWN_AGENT', /Cart\/k2/);
    await put(darx, one.file);
    const result = await put(darx, all.file, { agents: ['Cart/k1', 'Cart/k2'] });
    expect(result).to.deep.equal({ restored: ['Cart/k2'], skipped: ['Cart/k1'] });
    expect(await listed(darx)).to.deep.equal(['k1', 'k2']);
    await end(darx, names);
    await put(darx, all.file, { agents: [shard] });
    expect(await listed(darx)).to.have.length(half.keyed);
  });

  story('is refused whole if it is damaged, or its code is missing', async (darx, cluster) => {
    await fill(darx, keys(8));
    const { file } = await take(darx);
    await end(darx, keys(8));
    const damaged = Buffer.from(file);
    damaged[file.length - 150] ^= 1;
    await refused(put(darx, damaged), 'STORAGE_DAMAGED');
    expect(await listed(darx)).to.deep.equal([]);
    for (const id of cluster.servers) await cluster.restart(id, { agents: [] });
    await refused(put(darx, file), 'UNKNOWN_TYPE', /Nothing is restored/);
  });

  story('has the format of release 1 while it has no keyed agent', async (darx) => {
    const opening = async (options?) => (await take(darx, options)).file.toString('latin1', 0, 13);
    await darx.startTask(Cart, 'named');
    expect(await opening()).to.equal('darx backup 1');
    await fill(darx, ['a']);
    expect(await opening()).to.equal('darx backup 2');
    expect(await opening({ agents: ['named'] })).to.equal('darx backup 1');
  });
});
