import { expect } from 'chai';
import { PassiveReplicationStrategy } from 'darx';
import { refused } from '../support/failure.js';
import { Cart, keys, leaderOf, story, world } from './story.js';

class Single extends Cart {
  static replication = { shards: 1 };

  tell(key, item) {
    this.ctx.task(Single, key).send.add(item);
  }
}

class Hasty extends Cart {
  static replication = {
    shards: 1,
    strategy: new PassiveReplicationStrategy({ updateEveryMs: 60_000 }),
  };
}

class Sender extends Cart {
  tell(key, item) {
    this.ctx.task(Single, key).send.add(item);
  }
}

const shardOf = async (darx) => darx.findTask((await darx.listShards())[0].name);

describe('an agent that was started under the name of a key', () => {
  story(
    "is reached though the key's shard loses its leader",
    async (darx, cluster) => {
      await darx.task(Single, 'other').call.add(1);
      const named = await darx.startTask(Single, 'Single/a');
      const leader = await leaderOf(await shardOf(darx));
      await cluster.pause(leader);
      const added = named.call.add(1);
      await cluster.sleep(50);
      await cluster.crash(leader);
      expect(await added).to.equal(1);
    },
    { agents: [Single] },
  );

  story(
    "does not handle again what the key's last agent had",
    async (darx, cluster) => {
      const slow = await cluster.connect({ id: 'slow' });
      await slow.task(Single, 'a').call.add('first');
      const heal = await cluster.partition(cluster.servers, slow, { oneWay: true });
      const added = slow.task(Single, 'a').call.add('once');
      await cluster.until(async () => (await darx.task(Single, 'a').call.items()).length === 2);
      await darx.task(Single, 'a').terminate();
      const named = await darx.startTask(Single, 'Single/a');
      await cluster.breakStreams(slow);
      await heal();
      expect(await added).to.equal(2);
      expect(await named.call.items()).to.deep.equal([]);
    },
    { agents: [Single] },
  );

  story(
    'starts while callers keep looking for it',
    async (darx, cluster) => {
      await darx.task(Single, 'other').call.add(1);
      const look = async () => {
        const task = (await cluster.connect()).findTask('Single/a');
        while (!(await task.call.items().catch(() => null)));
      };
      const looking = Promise.all(keys(8).map(look));
      await cluster.sleep(100);
      const began = cluster.clock.now();
      await darx.startTask(Single, 'Single/a');
      expect(cluster.clock.now() - began).to.be.below(200);
      await looking;
    },
    { agents: [Single] },
  );
});

describe('a shard that is rolled back', () => {
  story(
    'does not revive an agent that has been promoted since',
    async (darx, cluster) => {
      const cart = darx.task(Hasty, 'a');
      await cart.call.add(1);
      await cluster.sleep(70_000);
      const leader = await leaderOf(cart);
      await cart.switchReplicationStrategy('passive');
      await cart.call.add(2);
      await cluster.crash(leader);
      const other = await cluster.connect();
      await other.task(Hasty, 'b').call.add(1);
      expect(await other.task(Hasty, 'a').call.add(3)).to.equal(3);
    },
    { agents: [Hasty] },
  );

  for (const ms of [5, 9, 13, 18]) {
    story(
      `${ms} ms into a promotion leaves one agent, which serves`,
      async (darx, cluster) => {
        const cart = darx.task(Hasty, 'a');
        await darx.task(Hasty, 'b').call.add(1);
        await cluster.sleep(70_000);
        const leader = await leaderOf(darx.task(Hasty, 'b'));
        await cart.call.matter(0.9);
        await cluster.sleep(ms);
        await cluster.crash(leader);
        await cluster.sleep(3000);
        await cluster.restart(leader);
        const other = await cluster.connect();
        expect(await other.task(Hasty, 'a').call.add(1)).to.equal(1);
        expect(await cart.call.add(2)).to.equal(2);
      },
      { agents: [Hasty] },
    );
  }
});

describe("a send to a new key outlives its sender's leader", () => {
  const options = { agents: [Single, Sender], limits: { callTimeoutMs: 20_000 } };
  const arrives = async (darx, cluster, sender) => {
    await cluster.sleep(5000);
    expect(await sender.deadLetters()).to.deep.equal([]);
    expect(await darx.task(Single, 'new').call.items()).to.deep.equal(['x']);
  };

  story(
    'after a client with a fast clock has ended another agent',
    async (darx, cluster) => {
      const fast = await cluster.connect({ id: 'fast' });
      await cluster.skewClock(fast, 3_600_000);
      await fast.task(Single, 'old').call.add(1);
      await fast.task(Single, 'old').terminate();
      await cluster.sleep(60_000);
      const sender = await darx.startTask(Sender, 'sender');
      await cluster.crashAt('partial-replication', { task: sender });
      await sender.call.tell('new', 'x');
      await arrives(darx, cluster, sender);
    },
    options,
  );

  story(
    'after an outage that is longer than tombstones are kept',
    async (darx, cluster) => {
      await darx.task(Single, 'old').call.add(1);
      const sender = await darx.startTask(Sender, 'sender', { replicas: 1 });
      const home = await leaderOf(sender);
      const others = cluster.servers.filter((server) => server !== home);
      const shard = await shardOf(darx);
      await shard.setLeaderAt(others[0]);
      await shard.setReplicas(1);
      await cluster.partition(home, others);
      await sender.call.tell('new', 'x');
      await cluster.sleep(3000);
      await darx.task(Single, 'old').terminate();
      await cluster.sleep(100);
      for (const server of cluster.servers) await cluster.crash(server);
      await cluster.sleep(60_000);
      await Promise.all(others.map((server) => cluster.restart(server)));
      await cluster.sleep(10_000);
      await cluster.heal();
      await arrives(darx, cluster, sender);
    },
    options,
  );
});

describe('a promoted agent that has ended', () => {
  story(
    'is not revived by the retry of a sender with a fast clock',
    async (darx, cluster) => {
      const target = darx.task(Single, 'a');
      await target.setReplicas(1);
      const sender = await darx.startTask(Sender, 'sender');
      const away = await leaderOf(target);
      const home = cluster.servers.find((server) => server !== away);
      await sender.setLeaderAt(home);
      await sender.call.tell('a', 'first');
      await cluster.until(async () => (await target.call.items()).length === 1);
      await cluster.skewClock(home, 60_000);
      await cluster.delay(away, home, 400, { oneWay: true });
      sender.send.tell('a', 'once').catch(() => {});
      await cluster.until(async () => (await target.call.items()).length === 2);
      await target.terminate();
      await cluster.crash(home);
      await cluster.sleep(10_000);
      await refused(target.status(), 'UNKNOWN_AGENT');
    },
    { agents: [Single, Sender] },
  );
});

describe('the neighbours of an agent', () => {
  story(
    'go on while a handover waits for its turn',
    async (darx, cluster) => {
      world.gate = new Promise(() => {});
      await darx.task(Single, 'slow').send.pay();
      const shard = await shardOf(darx);
      const leader = await leaderOf(shard);
      const moved = shard.setLeaderAt(cluster.servers.find((server) => server !== leader));
      await cluster.sleep(500);
      for (const key of keys(3)) await darx.task(Single, key).with({ timeoutMs: 1000 }).call.add(1);
      await moved;
    },
    { agents: [Single] },
  );
});
