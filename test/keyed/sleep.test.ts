import { expect } from 'chai';
import { allAsleep, awake, Cart, keys, leaderOf, restartAll, story } from './story.js';

class Wakeful extends Cart {
  static sleepAfterMs = Infinity;
}

class Parent extends Cart {
  static replication = { shards: 1 };
  call(key) {
    return this.ctx.task(Parent, key).call.add('x');
  }
  async sendAndCall(key) {
    void this.ctx.task(Parent, key).send.items();
    await this.ctx.sleep(0);
    return this.call(key);
  }
  async job(key) {
    return (await this.ctx.task(Parent, key).begin.add('x')).result();
  }
}

describe('a keyed agent that sleeps', () => {
  story('keeps its state, and its reply to an idempotency key', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    const once = cart.with({ idempotencyKey: 'once' });
    await once.call.add('x');
    expect(await awake(darx)).to.equal(1);
    await allAsleep(cluster);
    expect(await once.call.add('x')).to.equal(1);
    expect(await cart.call.items()).to.deep.equal(['x']);
  });

  const meanwhile = {
    nothing: () => {},
    'a takeover': (cluster, leader) => cluster.crash(leader),
    'a restart of all': (cluster) => restartAll(cluster),
  };
  for (const [what, happen] of Object.entries(meanwhile)) {
    story(`has its timer fire on time, after ${what}`, async (darx, cluster) => {
      const cart = darx.task(Cart, 'a');
      const dueAt = cluster.clock.now() + 10_000;
      await cart.call.remind(10_000);
      const leader = await leaderOf(cart);
      await allAsleep(cluster);
      await happen(cluster, leader);
      await cluster.sleep(15_000);
      expect(await darx.findTask('Cart/bell').call.items()).to.deep.equal(['a']);
      const { rang } = await cart.readState();
      expect(rang).to.have.length(1);
      expect(rang[0] - dueAt).to.be.within(0, 500);
    });
  }

  story('has its timer follow a step of the clock toward it', async (darx, cluster) => {
    const carts = keys(8).map((key) => darx.task(Cart, key));
    await Promise.all(carts.map((cart) => cart.call.remind(60_000)));
    await allAsleep(cluster);
    for (const server of cluster.servers) await cluster.skewClock(server, 50_000);
    await cluster.sleep(12_000);
    expect(await darx.findTask('Cart/bell').call.items()).to.have.members(keys(8));
  });

  story(
    'makes room when memory is short',
    async (darx) => {
      for (const key of keys(100)) await darx.task(Wakeful, key).call.add(key);
      expect(await awake(darx)).to.be.within(1, 40);
      for (const key of keys(100))
        expect(await darx.task(Wakeful, key).call.items()).to.deep.equal([key]);
    },
    { agents: [Wakeful], limits: { awakeBytes: 64 * 1024 } },
  );

  for (const how of ['call', 'sendAndCall', 'job']) {
    story(
      `wakes for the turns that fill the memory while they wait for it: ${how}`,
      async (darx) => {
        const parents = keys(40).map((key) => darx.task(Parent, key).call[how](`child ${key}`));
        expect(await Promise.all(parents)).to.deep.equal(keys(40).map(() => 1));
      },
      { agents: [Parent], limits: { awakeBytes: 40_000 } },
    );
  }
});
