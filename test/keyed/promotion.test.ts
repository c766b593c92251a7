import { expect } from 'chai';
import { refused } from '../support/failure.js';
import { Cart, DAY_MS, leaderOf, story } from './story.js';

const named = async (darx) => (await darx.listTasks()).map(({ name }) => name);
const upTo = (count) => Array.from({ length: count }, (_, i) => i + 1);

describe('a promotion', () => {
  const causes = {
    setReplicas: (cart) => cart.setReplicas(2),
    switchReplicationStrategy: (cart) => cart.switchReplicationStrategy('active'),
    setCriticality: (cart) => cart.setCriticality(0.9),
    'ctx.setCriticality': (cart) => cart.call.matter(0.9),
  };
  for (const [cause, promote] of Object.entries(causes)) {
    story(`follows ${cause}, and callers notice nothing`, async (darx, cluster) => {
      const cart = darx.task(Cart, 'a');
      const events = [];
      await cart.subscribe((event) => events.push(event));
      const mirror = await cart.mirror();
      await cart.call.remind(3000);
      const promoted = promote((await cluster.connect()).task(Cart, 'a'));
      for (const n of upTo(40)) expect(await cart.call.add(n)).to.equal(n);
      await promoted;
      await cluster.until(async () => (await named(darx)).includes('Cart/a'));
      await cluster.sleep(4000);
      await mirror.sync();
      expect(mirror.state.items).to.deep.equal(upTo(40));
      expect(mirror.state.rang).to.have.length(1);
      expect(events).to.deep.equal(upTo(40));
    });
  }

  for (const ms of [1, 3, 5, 7, 9, 12, 15, 18, 22, 26, 30, 36, 44]) {
    story(`outlives a crash after ${ms} ms`, async (darx, cluster) => {
      const cart = darx.task(Cart, 'a');
      await cart.call.add(1);
      const leader = await leaderOf(cart);
      const promoted = cart.switchReplicationStrategy('active');
      const crashed = cluster.sleep(ms).then(() => cluster.crash(leader));
      for (const n of upTo(20).slice(1)) expect(await cart.call.add(n)).to.equal(n);
      await Promise.all([promoted, crashed]);
      expect(await cart.status()).to.include({ strategy: 'active' });
      expect(await named(darx)).to.deep.equal(['Cart/a']);
    });
  }

  story('leaves the key free once the agent has ended', async (darx) => {
    const cart = darx.task(Cart, 'a');
    await cart.call.add('old');
    await cart.setReplicas(2);
    await cart.terminate();
    await refused(darx.findTask('Cart/a').call.items(), 'UNKNOWN_AGENT');
    expect(await cart.call.add('new')).to.equal(1);
    expect(await named(darx)).to.deep.equal([]);
  });

  story('leaves no row behind an agent that has ended unnoticed', async (darx, cluster) => {
    const rows = async () => {
      const query = { from: '', prefix: '', labels: {}, limit: 10 };
      const shards = await darx.listShards();
      const pages = shards.map(({ name }) => darx.router.askLeader(name, 'keys', query));
      return (await Promise.all(pages)).flatMap(({ found }) => found.map(([key]) => key));
    };
    for (const key of ['promoted', 'living']) await darx.task(Cart, key).setReplicas(2);
    const byName = await darx.startTask(Cart, 'Cart/named');
    await cluster.advance(2 * DAY_MS);
    await byName.terminate();
    await darx.findTask('Cart/promoted').terminate();
    await cluster.advance(2 * DAY_MS);
    await cluster.until(async () => (await rows()).length === 1);
    expect(await rows()).to.deep.equal(['living']);
  });

  story('is not needed by an agent that was started under the name', async (darx) => {
    await (await darx.startTask(Cart, 'Cart/early')).call.add(1);
    await darx.task(Cart, 'other').call.add(1);
    await (await darx.startTask(Cart, 'Cart/late')).call.add(1);
    for (const key of ['early', 'late']) expect(await darx.task(Cart, key).call.add(2)).to.equal(2);
  });
});
