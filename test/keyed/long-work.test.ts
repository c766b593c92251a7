import { expect } from 'chai';
import { refused } from '../support/failure.js';
import { allAsleep, Cart, DAY_MS, keys, story } from './story.js';

class Order extends Cart {
  static readers = ['items'];

  async place() {
    this.ctx.emit('waiting');
    return this.state.items.push(await this.ctx.waitFor('paid'));
  }
  close() {
    this.ctx.terminate();
    return 'closed';
  }
  report(key, id) {
    this.ctx.task(Order, 'mail').send.add('report');
    return this.outcomeOf(key, id);
  }
  outcomeOf(key, id) {
    return this.ctx.task(Order, key).job(id).result();
  }
}

class Offer extends Order {
  static expireAfterMs = DAY_MS / 24;
  static sleepAfterMs = Infinity;
  open(ms) {
    this.ctx.after(0, '_stand', ms);
  }
  async _stand(ms) {
    await this.ctx.sleep(ms);
  }
}

const options = { agents: [Order] };
const waiting = (cluster, job) =>
  cluster.until(async () => (await job.status()).state === 'waiting');

describe('a keyed agent whose turn waits', () => {
  const endings = {
    'a signal': (order) => order.signal('paid', 1),
    'a cancel': (order, job) => job.cancel(),
    'a forced end': (order) => order.terminate({ force: true }),
  };
  for (const [what, end] of Object.entries(endings)) {
    story(
      `gets ${what} past a terminate that queues`,
      async (darx, cluster) => {
        const order = darx.task(Order, 'a');
        const job = await order.begin.place();
        const terminated = order.terminate();
        await cluster.sleep(100);
        await end(order, job);
        await terminated;
        await refused(order.status(), 'UNKNOWN_AGENT');
      },
      options,
    );
  }

  story(
    'keeps those who wait for its job through a promotion',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const job = await order.begin.place();
      await waiting(cluster, job);
      const results = Promise.all([
        order.with({ timeoutMs: 10_000 }).job(job.id).result(),
        darx.task(Order, 'b').with({ timeoutMs: 10_000 }).call.outcomeOf('a', job.id),
      ]);
      await cluster.sleep(100);
      await order.setReplicas(2);
      await order.signal('paid', 1);
      expect(await results).to.deep.equal([1, 1]);
    },
    options,
  );

  story(
    'sets no timer while it is awake past its time to expire, and expires afterwards',
    async (darx, cluster) => {
      const offer = darx.task(Offer, 'a');
      await offer.call.open(3 * DAY_MS);
      const before = cluster.traffic().frames;
      await cluster.advance(DAY_MS / 12);
      // A leap leaves the heartbeats out, but each timer that fires brings some back.
      expect(cluster.traffic().frames - before).to.be.below(10_000);
      expect(await offer.status()).to.include({ mailbox: 1 });
      await cluster.advance(3 * DAY_MS);
      await refused(offer.status(), 'UNKNOWN_AGENT');
    },
    { agents: [Offer] },
  );

  story(
    'is promoted in its sleep, and goes on',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const job = await order.begin.place();
      await allAsleep(cluster);
      await order.setReplicas(2);
      await order.signal('paid', 1);
      expect(await job.result()).to.equal(1);
    },
    options,
  );

  story(
    'is not started again by a look at its job, or a cancel',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const job = await order.begin.place();
      await order.terminate({ force: true });
      await job.cancel();
      await refused(order.status(), 'UNKNOWN_AGENT');
      await cluster.sleep(60_000);
      await refused(job.status(), 'UNKNOWN_AGENT');
      await refused(darx.task(Order, 'b').call.outcomeOf('a', job.id), 'UNKNOWN_AGENT');
      await refused(order.status(), 'UNKNOWN_AGENT');
    },
    { ...options, limits: { callTimeoutMs: 10_000, idempotencyMs: 10_000, keepJobMs: 10_000 } },
  );
});

describe('a keyed agent that has ended', () => {
  story(
    'takes a late cancel of its job, which keeps its result',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const job = await order.begin.close();
      await job.cancel();
      await cluster.until(async () => !Object.keys(await cluster.statesOf(order)).length);
      await job.cancel();
      await refused(order.job('other').cancel(), 'UNKNOWN_JOB');
      expect(await job.result()).to.equal('closed');
    },
    options,
  );

  story(
    "does not deny its next life's job on a deposed leader",
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const closing = await order.begin.close();
      await cluster.until(async () => !Object.keys(await cluster.statesOf(order)).length);
      await closing.status();
      const deposed = await cluster.leaderOf(order);
      const other = await cluster.connect();
      const rest = [...cluster.servers.filter((id) => id !== deposed), 'names', other];
      const mend = await cluster.partition([deposed, darx], rest);
      const { id } = await other.task(Order, 'a').begin.place();
      await refused(order.with({ timeoutMs: 3000 }).job(id).status(), 'TIMEOUT');
      await mend();
      expect(await order.job(id).status()).to.include({ state: 'waiting' });
    },
    options,
  );

  story(
    'tells the retry of a reader that it has ended',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      await order.call.add('socks');
      await cluster.crashAt('before-reply', { task: order });
      const read = refused(order.call.items(), 'UNKNOWN_AGENT', /ended/);
      expect(await order.call.close()).to.equal('closed');
      await read;
    },
    options,
  );
});

describe('a send that was made before a long wait for a job', () => {
  story(
    'reaches a new key although its leader falls as it leaves',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const { id } = await order.begin.place();
      const clerk = await darx.startTask(Order, 'clerk');
      const job = await clerk.begin.report('a', id);
      await cluster.until(async () => (await job.status()).state === 'running');
      // The end of their tombstones raises each shard's watermark past the time of the send.
      await Promise.all(keys(8).map((key) => darx.task(Order, key).call.close()));
      await cluster.advance(DAY_MS);
      const call = clerk.call.add('next');
      await cluster.until(async () => (await clerk.status()).mailbox === 2);
      await cluster.crashAt('before-reply', { task: clerk });
      await order.signal('paid', 1);
      await call;
      await cluster.until(async () => (await clerk.status()).outbox === 0);
      expect(await clerk.deadLetters()).to.deep.equal([]);
      expect(await darx.task(Order, 'mail').call.items()).to.deep.equal(['report']);
    },
    options,
  );
});
