import { expect } from 'chai';
import { PassiveReplicationStrategy } from 'darx';
import { allAsleep, Cart, keys, leaderOf, story, world } from '../keyed/story.js';

const HOUR_MS = 3_600_000;

class Careless extends Cart {
  static replication = {
    shards: 1,
    strategy: new PassiveReplicationStrategy({ updateEveryMs: HOUR_MS }),
  };
}

class Fleeting extends Cart {
  static replication = { shards: 1 };
  static expireAfterMs = 5000;

  async linger(ms) {
    await this.ctx.sleep(ms);
    this.state.items.push('done');
  }
}

class Courier extends Cart {
  static replication = { shards: 1 };

  post() {
    this.ctx.findTask('depot').send.add('parcel');
  }
}

class Napper extends Cart {
  static replication = { shards: 1 };

  async nap() {
    for (const ms of [3000, 4000]) {
      await this.ctx.sleep(ms);
      await this.ctx.effect('note', () => void world.effects.push(ms));
    }
  }
}

const isGone = async (cluster, task) => Object.keys(await cluster.statesOf(task)).length === 0;

describe('what the simulation has found: keyed agents', () => {
  const lags = {
    'steps back': (cluster, leader) => cluster.skewClock(leader, 0),
    'is that of a leader that falls': (cluster, leader) => cluster.crash(leader),
  };
  for (const [what, happen] of Object.entries(lags)) {
    story(`wake for a timer that was set by a fast clock, which ${what}`, async (darx, cluster) => {
      const cart = darx.task(Cart, 'a');
      await cart.call.items();
      const leader = await leaderOf(cart);
      await cluster.skewClock(leader, HOUR_MS);
      await cart.call.remind(10_000);
      await allAsleep(cluster);
      await happen(cluster, leader);
      const rings = async () => Object.values(await cluster.statesOf(cart))[0].rang.length;
      await cluster.sleep(8000);
      expect(await rings()).to.equal(0);
      await cluster.until(rings, { timeoutMs: 5000 });
    });
  }

  story(
    'all wake when they are due together and memory is short',
    async (darx, cluster) => {
      const carts = keys(5).map((key) => darx.task(Fleeting, key));
      await Promise.all(carts.map((cart) => cart.call.add('x')));
      for (const cart of carts) await cluster.until(() => isGone(cluster, cart));
    },
    { agents: [Fleeting], limits: { awakeBytes: 1 } },
  );

  story(
    'expire though they sleep before any message',
    async (darx, cluster) => {
      const carts = keys(5).map((key) => darx.task(Fleeting, key));
      await darx.task(Fleeting, 'first').call.items();
      await Promise.all(carts.map((cart) => cart.readState()));
      await cluster.crashLeaderOf(carts[0]);
      for (const cart of carts) await cluster.until(() => isGone(cluster, cart));
    },
    { agents: [Fleeting], limits: { awakeBytes: 1 } },
  );

  story(
    'count the time to expire from the end of a long turn',
    async (darx, cluster) => {
      const cart = darx.task(Fleeting, 'a');
      await cart.call.linger(8000);
      await cluster.sleep(3000);
      expect(await cart.call.items()).to.deep.equal(['done']);
    },
    { agents: [Fleeting] },
  );

  story(
    'start by a message that comes during the search for one that starts none',
    async (darx, cluster) => {
      const lost = darx.findTask('Cart/a').call.items();
      lost.catch(() => {});
      // The search begins in this instant, at a later tick.
      for (let ticks = 0; ticks < 3; ticks++) await cluster.sleep(0);
      expect(await darx.task(Cart, 'a').call.add('x')).to.equal(1);
    },
  );

  story(
    'report a rollback that has taken all of an agent',
    async (darx, cluster) => {
      const cart = darx.task(Careless, 'a');
      await cart.call.add('x');
      await cluster.crashLeaderOf(cart);
      expect(await cart.call.items()).to.deep.equal([]);
      expect((await cart.status()).rollback).to.include({ cause: 'periodic' });
    },
    { agents: [Careless] },
  );

  story('get all their shards though the maker and its caller die', async (darx, cluster) => {
    const caller = await cluster.connect();
    await cluster.delay('names', cluster.servers, 50);
    caller
      .task(Cart, 'a')
      .call.items()
      .catch(() => {});
    await cluster.until(async () => (await darx.listShards()).length === 1);
    for (const target of [caller, ...cluster.servers]) await cluster.crash(target);
    await cluster.heal();
    await cluster.settled();
    expect(await darx.listShards()).to.have.length(2);
  });

  const nappers = {
    named: (darx) => darx.startTask(Napper, 'n'),
    keyed: (darx) => darx.task(Napper, 'n'),
  };
  for (const [kind, reach] of Object.entries(nappers)) {
    for (const [how, lag] of Object.entries(lags)) {
      story(
        `a ${kind} agent's waits take their time, and no more, under a clock that ${how}`,
        async (darx, cluster) => {
          const napper = await reach(darx);
          const leader = await napper.call.items().then(() => leaderOf(napper));
          await cluster.skewClock(leader, HOUR_MS);
          await napper.send.nap();
          await cluster.sleep(1000);
          await lag(cluster, leader);
          await cluster.sleep(1500);
          expect(world.effects).to.deep.equal([]);
          await cluster.sleep(3000);
          expect(world.effects).to.deep.equal([3000]);
          await cluster.sleep(4000);
          expect(world.effects).to.deep.equal([3000, 4000]);
        },
        { agents: [Napper] },
      );
    }
  }

  story(
    'an agent that sleeps with an unsent message keeps the cluster from being settled',
    async (darx, cluster) => {
      const courier = darx.task(Courier, 'a');
      await courier.call.items();
      const depot = await darx.startTask(Cart, 'depot', { replicas: 1 });
      await cluster.settled();
      const home = await leaderOf(depot);
      const [{ name }] = await darx.listShards();
      const shard = darx.findTask(name);
      await shard.setLeaderAt(cluster.servers.find((id) => id !== home));
      await cluster.crash(home);
      await courier.call.post();
      await cluster.until(async () => {
        await darx.task(Courier, 'b').call.items();
        return (await shard.status()).outbox === 0;
      });
      expect((await shard.status()).mailbox).to.be.above(0);
      await cluster.restart(home);
      await cluster.settled();
      expect(await depot.call.items()).to.deep.equal(['parcel']);
    },
    { agents: [Cart, Courier], limits: { awakeBytes: 1 } },
  );
});
