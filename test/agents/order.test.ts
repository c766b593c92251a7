import { expect } from 'chai';
import { simulate } from 'darx/testing';
import { Order, Stock } from '../../agents/order.js';
import { failureOf } from '../support/failure.js';

const DAY = 86_400_000;
const agents = [Order, Stock];
// Chaos may by chance crash the same turn again and again, which would look like a poison message.
const limits = { poisonAttempts: 100 };

describe('the order', () => {
  it('waits for its payment through a crash, and then ends', () =>
    simulate({ agents }, async (cluster) => {
      const [stock, order] = [cluster.client.task(Stock, 'socks'), cluster.client.task(Order, '1')];
      await stock.call.receive(3);
      const job = await order.begin.place('socks', 2);
      await cluster.advance(DAY);
      await cluster.crashLeaderOf(order);
      await cluster.advance(DAY);
      expect(await order.call.status()).to.equal('awaiting payment');
      expect(await cluster.client.task(Order, '2').call.place('socks', 2)).to.equal('sold out');

      const webhook = cluster.client.findTask(order.name);
      await webhook.signal('paid');
      expect(await job.result()).to.equal('paid');
      await cluster.until(async () => (await stock.call.levels()).sold === 2);
      expect((await failureOf(webhook.signal('paid'))).code).to.equal('UNKNOWN_AGENT');
    }));

  it('sells or frees each reserved item exactly once under chaos', () =>
    simulate({ agents, servers: 5, limits }, async (cluster) => {
      const patient = (Class, key) => cluster.client.task(Class, key).with({ timeoutMs: 9 * DAY });
      const stock = patient(Stock, 'socks');
      await stock.call.receive(100);
      const fates = Array.from({ length: 18 }, (_, i) => ['paid', 'cancelled', 'unpaid'][i % 3]);

      cluster.chaos({ spare: ['client'] });
      const results = [];
      const customers = fates.map(async (fate, i) => {
        const order = patient(Order, String(i));
        await cluster.sleep(3000 * cluster.random());
        const job = await order.begin.place('socks', 2);
        results[i] = job.result();
        // Some cancels meet the call that reserves, and the others the wait.
        await cluster.sleep(i % 2 ? 0 : 3000 * cluster.random());
        if (fate === 'paid') await order.signal('paid');
        if (fate === 'cancelled') await job.cancel();
      });
      await cluster.sleep(6000);
      await cluster.heal();
      await Promise.all(customers);
      await cluster.advance(3 * DAY + 60_000);

      expect(await Promise.all(results)).to.deep.equal(fates);
      expect(await stock.call.levels()).to.deep.equal({ free: 88, held: 0, sold: 12 });
    }));
});
