import { expect } from 'chai';
import { PassiveReplicationStrategy } from 'darx';
import { allAsleep, Cart, leaderOf, story } from '../keyed/story.js';

const HOUR_MS = 3_600_000;

class Careless extends Cart {
  static replication = {
    shards: 1,
    strategy: new PassiveReplicationStrategy({ updateEveryMs: HOUR_MS }),
  };
}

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
});
