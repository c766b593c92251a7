import { expect } from 'chai';
import { refused } from '../support/failure.js';
import { put, take } from './backup-support.js';
import { Cart, keys, restartAll, story } from './story.js';

class Order extends Cart {
  static type = 'Order';
  static replication = { shards: 1 };

  async place() {
    this.state.items.push('reserved');
    await this.ctx.waitFor('paid');
  }
  async hang() {
    await this.ctx.effect('hang', () => new Promise(() => {}));
  }
}

class Broken extends Order {
  static type = 'Order';
  static version = 2;

  migrate() {
    throw new Error('no exchange rate');
  }
}

const options = { agents: [Order] };

describe('a forced end of a keyed agent', () => {
  story(
    'needs no migration',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      const job = await order.begin.place();
      await cluster.until(async () => (await job.status()).state === 'waiting');
      await restartAll(cluster, { agents: [Broken] });
      await refused(order.terminate(), 'MIGRATION_FAILED', /by force/);
      await order.terminate({ force: true });
      await refused(job.result(), 'CANCELLED');
      expect(await order.call.items()).to.deep.equal([]);
    },
    options,
  );

  story(
    'wakes it although others fill the memory',
    async (darx, cluster) => {
      const order = darx.task(Order, 'a');
      await order.call.add('socks');
      await cluster.until(async () => {
        const [{ name }] = await darx.listShards();
        return (await darx.findTask(name).status()).agents.awake === 0;
      });
      const hung = keys(40).map((key) =>
        darx.task(Order, key).with({ timeoutMs: 1000 }).send.hang(),
      );
      await Promise.allSettled(hung);
      const hasty = order.with({ timeoutMs: 2000 });
      await refused(hasty.call.items(), 'TIMEOUT', /awakeBytes/);
      await hasty.terminate({ force: true });
      for await (const { key } of darx.tasks({ type: Order })) expect(key).not.to.equal('a');
    },
    { ...options, limits: { awakeBytes: 40_000 } },
  );

  story(
    'needs no end of a restore that was cut short',
    async (darx) => {
      const order = darx.task(Order, 'a');
      await order.call.add('socks');
      const { file } = await take(darx);
      await order.terminate();
      const stop = new AbortController();
      const onProgress = ({ agents }) => agents > 0 && stop.abort();
      await refused(put(darx, file, { onProgress, signal: stop.signal }), 'ABORTED');
      await refused(order.with({ timeoutMs: 2000 }).call.items(), 'TIMEOUT', /restore/);
      await order.terminate({ force: true });
      expect(await order.call.items()).to.deep.equal([]);
    },
    options,
  );
});
