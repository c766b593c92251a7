import { expect } from 'chai';
import { TaskShell } from 'darx';
import { put, take } from '../../keyed/backup-support.js';
import { failureOf, refused } from '../../support/failure.js';
import { outage, outside, storiesOf, takeOver } from '../story.js';
import { reaches, storiesOfBoth } from './support.js';

class Order extends TaskShell {
  static type = 'Order';
  static timeoutMs = 5000;
  static sleepAfterMs = 500;
  state = { lines: [], notes: [] };

  note(what) {
    this.state.notes.push(what);
  }
  async workUntil(name) {
    const work = this.ctx.effect('work', () => outside.seen.push('works') && new Promise(() => {}));
    return Promise.race([work, this.ctx.waitFor(name)]);
  }
  async place(timeoutMs?) {
    const line = { status: 'reserved', luck: Math.random() };
    this.state.lines.push(line);
    await this.ctx.effect('reserve', () => outside.seen.push('reserve'));
    const stale = this.ctx.after(1, 'note', 'stale');
    const ids = [this.ctx.publish('reserved'), this.ctx.after(1, 'note', 'timer')];
    ids.push(String(this.ctx.cancel(stale)));
    void this.ctx.findTask<Order>('clerk').send.note('reserved');
    const payment = await this.ctx.waitFor('paid', { timeoutMs });
    line.status = 'paid';
    ids.push(this.ctx.publish('paid'));
    if (payment === 'forged') throw new Error('forged');
    return ids;
  }
  take(name, timeoutMs?) {
    return this.ctx.waitFor(name, { timeoutMs });
  }
  async lose() {
    const { ctx } = this;
    await Promise.race([ctx.waitFor('a'), ctx.sleep(10)]);
    await Promise.race([ctx.waitFor('a').then(String), ctx.effect('quick', () => 1)]);
    await Promise.any([ctx.waitFor('a'), ctx.sleep(10).then(() => 1)]);
    outside.seen.push('lost');
    return ctx.waitFor('b');
  }
  async gather() {
    const { ctx } = this;
    const remind = async () => {
      for (;;) await ctx.sleep(300);
    };
    const votes = Promise.all([ctx.waitFor('vote'), ctx.waitFor('vote')]);
    return [await votes, await Promise.race([ctx.waitFor('stop'), remind()])];
  }
  async solicit() {
    const ask = async () => {
      await this.ctx.effect('draft', () => outside.seen.push('draft'));
      this.state.notes.push('asked');
      void this.ctx.findTask<Order>('clerk').send.note('vote, please');
    };
    const count = (name) => this.ctx.waitFor(name).then(() => this.state.notes.push(name));
    await Promise.all([count('first'), count('second'), ask()]);
    throw new Error('void ballot');
  }
  async outrun() {
    const slow = this.ctx.effect('slow', () => outside.seen.push('slow') && outside.sleep(1e6));
    await Promise.race([slow, this.ctx.sleep(10)]);
    return this.ctx.waitFor('go');
  }
  async callThenSend() {
    const clerk = this.ctx.findTask<Order>('clerk');
    const call = clerk.call.note('call');
    await this.ctx.effect('pause', () => 0);
    void clerk.send.note('send');
    await this.ctx.sleep(1);
    await call;
  }
  repeat() {
    this.state.notes.push(this.ctx.every(10, '_tick'));
  }
  async _tick() {
    const cancelled = this.ctx.cancel(this.state.notes[0]);
    await this.ctx.waitFor('go');
    this.state.notes.push(cancelled);
  }
  async nap(ms) {
    const before = this.ctx.now();
    await this.ctx.sleep(ms);
    outside.seen.push('woke');
    return this.ctx.now() - before;
  }
}

class Migrated extends Order {
  static type = 'Order';
  static version = 2;

  migrate(state) {
    for (const line of state.lines) line.currency = 'EUR';
  }
}

class Misfit extends Order {
  static type = 'Order';

  async place() {
    return this.ctx.waitFor<string[]>('paid');
  }
}

const story = storiesOfBoth(Order);

async function deploy(cluster, Class) {
  Class.replication = Order.replication;
  for (const id of cluster.servers) {
    await cluster.stopServer(id);
    await cluster.restart(id, { agents: [Class] });
    await cluster.settled();
  }
}

async function placed({ cluster, agent, start }, timeoutMs?) {
  const clerk = await start(Order, 'clerk');
  const order = await agent('o');
  const job = await order.begin.place(timeoutMs);
  await reaches(cluster, job, 'waiting');
  return { clerk, order, job };
}

describe('a wait', () => {
  story('commits what came before it, once, and outlives its leaders', async (set) => {
    const { cluster } = set;
    const { clerk, order, job } = await placed(set);
    const { lines } = await order.readState();
    expect(lines[0].status).to.equal('reserved');
    const events = [];
    await order.subscribe((event) => events.push(event), { after: 0 });
    const mirror = await order.mirror();
    for (let i = 0; i < 5; i++) await takeOver(cluster, order);
    await outage(cluster, 6000);
    expect((await job.status()).waitsFor).to.deep.equal({ signals: ['paid'] });
    expect((await clerk.readState()).notes).to.deep.equal(['reserved']);
    await order.signal('paid', 5);
    expect(await job.result()).to.deep.equal([1, 'timer-2', 'true', 2]);
    await order.call.note('last');
    await mirror.sync();
    const state = { lines: [{ ...lines[0], status: 'paid' }], notes: ['timer', 'last'] };
    expect(await order.readState()).to.deep.equal(state);
    expect(mirror.state).to.deep.equal(state);
    await cluster.until(() => events.length >= 2);
    expect(events).to.deep.equal(['reserved', 'paid']);
    expect((await clerk.readState()).notes).to.deep.equal(['reserved']);
    expect(outside.seen).to.deep.equal(['reserve']);
  });

  story('keeps its stage when the handler then throws, as mirrors see', async (set) => {
    await set.start(Order, 'clerk');
    const order = await set.agent('o');
    await order.call.note('first');
    const mirror = await order.mirror();
    const call = failureOf(order.call.place());
    await set.cluster.until(() => mirror.state.lines.length === 1);
    await order.signal('paid', 'forged');
    expect((await call).message).to.equal('forged');
    await mirror.sync();
    expect(mirror.state.lines[0].status).to.equal('reserved');
    expect((await order.readState()).lines).to.deep.equal(mirror.state.lines);
  });

  story('times out, however long the handler may take', async (set) => {
    const { order, job } = await placed(set, 20_000);
    await takeOver(set.cluster, order);
    await set.cluster.sleep(25_000);
    const { begunAt, endedAt } = await job.status();
    expect(endedAt - begunAt).to.be.within(20_000, 21_000);
    await refused(job.result(), 'TIMEOUT', /no signal "paid"/);
    expect(await order.call.nap(8000)).to.be.within(8000, 8500);
  });

  story('takes no signal once it has lost a race', async ({ cluster, agent }) => {
    const order = await agent('o');
    const job = await order.begin.lose();
    await outside.saw('lost');
    await order.signal('a', 1);
    await takeOver(cluster, order);
    await order.signal('b', 2);
    expect(await job.result()).to.equal(2);
    expect(await order.call.take('a', 0)).to.equal(1);
  });

  story('goes on beside other waits and a loop', async ({ cluster, agent }) => {
    const order = await agent('o');
    await order.signal('vote', 'early');
    const job = await order.begin.gather();
    await order.signal('vote', 'late');
    await cluster.sleep(1000);
    await takeOver(cluster, order);
    await order.signal('stop', 'now');
    expect(await job.result()).to.deep.equal([['early', 'late'], 'now']);
    await refused(order.call.take('vote', 10), 'TIMEOUT');
  });

  story('commits what is done beside it, once only waits are left', async (set) => {
    const { cluster } = set;
    const [clerk, order] = [await set.start(Order, 'clerk'), await set.agent('o')];
    const job = await order.begin.solicit();
    await reaches(cluster, job, 'waiting');
    expect((await order.readState()).notes).to.deep.equal(['asked']);
    await takeOver(cluster, order);
    await order.signal('first');
    await reaches(cluster, job, 'waiting');
    expect((await order.readState()).notes).to.deep.equal(['asked', 'first']);
    await takeOver(cluster, order);
    await order.signal('second');
    expect((await failureOf(job.result())).message).to.equal('void ballot');
    expect((await order.readState()).notes).to.deep.equal(['asked', 'first']);
    expect((await clerk.readState()).notes).to.deep.equal(['vote, please']);
    expect(outside.seen).to.deep.equal(['draft']);
  });

  story('does not repeat an effect that has lost to it', async ({ cluster, agent }) => {
    const order = await agent('o');
    const job = await order.begin.outrun();
    await cluster.sleep(6000);
    await takeOver(cluster, order);
    await order.signal('go', 1);
    expect(await job.result()).to.equal(1);
    expect(outside.seen).to.deep.equal(['slow']);
  });

  story('lets no send pass an earlier call at a takeover', async ({ cluster, agent, start }) => {
    const clerk = await start(Order, 'clerk', { replicas: 1 });
    const order = await agent('o');
    await order.call.note('first');
    const [home, leader] = [await cluster.leaderOf(clerk), await cluster.leaderOf(order)];
    const far = await cluster.addServer();
    if (home !== far) await clerk.replicateTo(far).then(() => clerk.setLeaderAt(far));
    await cluster.partition([leader], [far]);
    const job = await order.begin.callThenSend();
    await cluster.until(async () => (await order.status()).outbox === 1);
    await cluster.crash(leader);
    await job.result();
    await cluster.heal();
    await cluster.until(async () => (await clerk.readState()).notes.length === 2);
    expect((await clerk.readState()).notes).to.deep.equal(['call', 'send']);
  });

  story('may follow the cancel of the timer that began its turn', async ({ cluster, agent }) => {
    const order = await agent('o');
    await order.call.repeat();
    await cluster.until(async () => (await order.status()).timers === 0);
    await takeOver(cluster, order);
    await order.signal('go');
    await order.call.note('last');
    expect((await order.readState()).notes).to.deep.equal(['timer-1', true, 'last']);
  });

  for (const payment of ['real', 'forged']) {
    story(`outlives a deploy that migrates its stage, and a ${payment} payment`, async (set) => {
      const { order, job } = await placed(set);
      await deploy(set.cluster, Migrated);
      const [line] = (await order.readState()).lines;
      expect(line).to.include({ status: 'reserved', currency: 'EUR' });
      await order.signal('paid', payment);
      await reaches(set.cluster, job, payment === 'real' ? 'done' : 'failed');
      const status = payment === 'real' ? 'paid' : 'reserved';
      expect((await order.readState()).lines).to.deep.equal([{ ...line, status }]);
    });
  }

  story('fails clearly under code that does not fit its record', async (set) => {
    const { order, job } = await placed(set);
    await deploy(set.cluster, Misfit);
    await order.signal('paid', 1);
    await refused(job.result(), 'REPLAY_DIVERGED', /wait for "paid" where it first came to effect/);
    expect((await order.readState()).lines[0].status).to.equal('reserved');
  });

  story('goes on from a backup, and on a server that joins', async (set) => {
    const { cluster, client } = set;
    const { order, job } = await placed(set);
    const { file } = await take(client);
    await order.terminate({ force: true });
    await put(client, file);
    const far = await cluster.addServer();
    await order.replicateTo(far);
    await order.setLeaderAt(far);
    expect((await order.readState()).lines[0].status).to.equal('reserved');
    await order.signal('paid');
    expect(await job.result()).to.deep.equal([1, 'timer-2', 'true', 2]);
    expect(outside.seen).to.deep.equal(['reserve']);
  });

  story('holds up no handover', async (set) => {
    const { cluster } = set;
    const { order, job } = await placed(set);
    const before = (await order.begin.note('before')).status();
    await cluster.stopServer(await cluster.leaderOf(order));
    const after = await (await order.begin.note('after')).status();
    expect(after.begunAt - (await before).begunAt).to.be.below(1000);
    await order.signal('paid');
    await job.result();
    await cluster.heal();
  });
});

describe('a keyed agent that waits', () => {
  const keyedStory = storiesOf(Order);

  keyedStory(
    'sleeps, and is woken by a signal or its time',
    async ({ cluster, client, strategy }) => {
      Order.replication = { strategy, shards: 1 };
      const [first, second] = [client.task(Order, 'a'), client.task(Order, 'b')];
      const signalled = await first.begin.take('go');
      await second.send.nap(10_000);
      const shard = client.findTask((await first.status()).shard);
      await cluster.sleep(5000);
      expect((await shard.status()).agents).to.deep.equal({ total: 2, awake: 0 });
      await first.signal('go', 1);
      expect(await signalled.result()).to.equal(1);
      await takeOver(cluster, first);
      await outside.saw('woke');
    },
  );

  keyedStory('takes its turn along to a group of its own', async (set) => {
    Order.replication = { strategy: set.strategy, shards: 1 };
    const { order, job } = await placed({ ...set, agent: (key) => set.client.task(Order, key) });
    const result = job.result();
    await order.setReplicas(2);
    expect((await order.status()).shard).to.be.undefined;
    await order.signal('paid');
    expect(await result).to.deep.equal([1, 'timer-2', 'true', 2]);
  });
});

describe('signals', () => {
  story('reach the turns that a terminate waits for', async ({ cluster, agent }) => {
    const order = await agent('o');
    const jobs = [await order.begin.take('a'), await order.begin.take('b')];
    const results = Promise.all(jobs.map((job) => job.result()));
    const ended = order.terminate();
    await cluster.until(async () => (await order.status()).mailbox === 3);
    await order.signal('b', 2);
    await order.signal('a', 1);
    expect(await results).to.deep.equal([1, 2]);
    await ended;
  });

  story(
    'are kept in order, within a bound, and pass a full mailbox and window',
    async ({ cluster, agent }) => {
      const order = await agent('o');
      for (const n of [1, 2]) await order.signal('early', n);
      await refused(order.signal('early', 3), 'LIMIT_EXCEEDED', /signals/);
      const calls = ['late', 'early', 'early'].map((name) => order.call.take(name));
      await cluster.until(async () => (await order.status()).mailbox === 2);
      await order.signal('late', 0);
      expect(await Promise.all(calls)).to.deep.equal([0, 1, 2]);
    },
    { limits: { signals: 2, mailboxMessages: 2, windowMessages: 2 } },
  );

  story(
    'pass the bound for a wait that races other work',
    async ({ cluster, agent }) => {
      const order = await agent('o');
      for (const n of [1, 2]) await order.signal('early', n);
      const stopped = order.call.workUntil('stop');
      await cluster.until(() => outside.seen.includes('works'));
      const [first, second] = [order.signal('stop', 1), order.signal('stop', 2)];
      await refused(second, 'LIMIT_EXCEEDED', /signals/);
      await first;
      expect(await stopped).to.equal(1);
    },
    { limits: { signals: 2 } },
  );
});
