/** A keyed agent from its first message to its end. */
import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../support/failure.js';
import { allAsleep, Cart, keys, leaderOf, restartAll, story, world } from './story.js';

class Greeter extends TaskShell {
  static replication = { shards: 1 };
  state = { born: 0 };
  onStart() {
    if (this.ctx.key === 'bad') throw new Error('not this one');
    this.state.born++;
  }
  born() {
    return this.state.born;
  }
}

class Loader extends Cart {
  async onStart() {
    await this.ctx.effect('load', () => {
      world.effects.push('load');
      return world.gate;
    });
  }
  async hold() {
    await this.ctx.waitFor('never');
  }
}

class Poster extends Cart {
  post(key) {
    void this.ctx.task(Greeter, key).send.born();
  }
}

class Session extends Cart {
  static replication = { shards: 1 };
  static expireAfterMs = 5000;
}

const cartsWith = (replication) =>
  class extends Cart {
    static type = 'Cart';
    static replication = replication;
  };

describe('a keyed agent', () => {
  story('starts with its first message, and not before', async (darx) => {
    await refused(darx.findTask('Cart/alice').call.add('x'), 'UNKNOWN_AGENT');
    const cart = darx.task(Cart, 'alice');
    expect(await Promise.all([cart.call.add('a'), cart.call.add('b')])).to.deep.equal([1, 2]);
    expect(await cart.call.who()).to.deep.equal(['Cart/alice', 'alice']);
    expect(await darx.findTask('Cart/alice').call.items()).to.deep.equal(['a', 'b']);
    await refused(darx.findTask('Cart/bob').call.add('x'), 'UNKNOWN_AGENT');
    await refused(darx.task(Cart, 'bob').status(), 'UNKNOWN_AGENT');
    expect(await darx.listTasks()).to.deep.equal([]);
    expect(await darx.listShards()).to.have.length(2);
  });

  story(
    'runs onStart once, and does not exist if that throws',
    async (darx, cluster) => {
      const other = await cluster.connect();
      const borns = [darx, other].map((client) => client.task(Greeter, 'a').call.born());
      expect(await Promise.all(borns)).to.deep.equal([1, 1]);
      const error = await failureOf(darx.task(Greeter, 'bad').call.born());
      expect(error.message).to.match(/not this one/);
      await refused(darx.findTask('Greeter/bad').call.born(), 'UNKNOWN_AGENT');
    },
    { agents: [Greeter] },
  );

  story(
    'fails the sends that have waited for an onStart that throws',
    async (darx, cluster) => {
      const error = await failureOf(darx.task(Greeter, 'bad').send.born());
      expect(error.message).to.match(/not this one/);
      const poster = darx.task(Poster, 'p');
      await poster.call.post('bad');
      const letter = await cluster.until(async () => (await poster.deadLetters())[0]);
      expect(letter.error.message).to.match(/not this one/);
    },
    { agents: [Greeter, Poster] },
  );

  for (const ending of ['returns', 'throws']) {
    story(
      `answers a retried send when onStart ${ending}, and not before`,
      async (darx, cluster) => {
        let open;
        world.gate = new Promise<void>((resolve, reject) => {
          open = ending === 'returns' ? resolve : () => reject(new Error('no database'));
        });
        const loader = darx.task(Loader, 'a');
        // The job holds up the send's turn, which its answer must not wait for.
        await loader.begin.hold();
        const answer = loader.send.add('x').then(
          () => 'acknowledged',
          ({ message }) => message,
        );
        await cluster.until(() => world.effects.length === 1);
        await cluster.crashLeaderOf(loader);
        await cluster.until(() => world.effects.length === 2);
        // This follows the retry on its stream.
        await loader.begin.items();
        const trap = await cluster.crashAt('before-reply', { task: loader });
        open();
        await trap.sprung;
        await cluster.heal();
        expect(await answer).to.equal(ending === 'returns' ? 'acknowledged' : 'no database');
      },
      { agents: [Loader] },
    );
  }

  story('is called by other agents, and starts for them', async (darx) => {
    for (const key of keys(6))
      expect(await darx.task(Cart, 'from').call.pass(key, 'x')).to.equal(1);
    await refused(darx.task(Cart, 'from').call.pass('from', 'x'), 'CALL_CYCLE');
  });

  for (const strategy of ['passive', 'active', 'quorum', 'adaptive']) {
    story(
      `handles each message once through takeovers: ${strategy}`,
      async (darx, cluster) => {
        const carts = keys(8).map((key) => darx.task(Cart, key));
        await Promise.all(carts.map((cart) => cart.call.add(0)));
        for (const round of [1, 2, 3]) {
          const leader = await leaderOf(carts[round]);
          await cluster.crashAt('before-reply', { server: leader });
          const counts = await Promise.all(carts.map((cart) => cart.call.add(round)));
          expect(counts).to.deep.equal(carts.map(() => round + 1));
          await cluster.restart(leader);
          await cluster.settled();
        }
        for (const cart of carts) expect(await cart.call.items()).to.deep.equal([0, 1, 2, 3]);
      },
      { agents: [cartsWith({ shards: 2, strategy })] },
    );
  }

  story('resumes a turn after its last committed effect', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    world.gate = new Promise(() => {});
    const paid = cart.call.pay();
    await cluster.until(() => world.effects.length > 0);
    await cluster.sleep(100);
    world.gate = undefined;
    await cluster.crash(await leaderOf(cart));
    expect(await paid).to.equal(1);
    expect(world.effects).to.deep.equal(['pay']);
  });

  story('is followed by subscribers and mirrors through a takeover', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    const events = [];
    await cart.subscribe((event) => events.push(event));
    const mirror = await cart.mirror();
    await cart.call.add('a');
    await cluster.crash(await leaderOf(cart));
    await cart.call.add('b');
    await mirror.sync();
    expect(mirror.state.items).to.deep.equal(['a', 'b']);
    await cluster.until(() => events.length >= 2);
    expect(events).to.deep.equal(['a', 'b']);
    expect((await cart.readState()).items).to.deep.equal(['a', 'b']);
  });

  story('keeps dead letters, and holds messages while suspended', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    await cart.send.fail();
    await cart.suspend();
    await cart.send.add('held');
    await allAsleep(cluster);
    expect((await cart.readState()).items).to.deep.equal([]);
    await cart.resume();
    expect(await cart.call.items()).to.deep.equal(['held']);
    expect((await cart.deadLetters()).map(({ handler }) => handler)).to.deep.equal(['fail']);
  });

  story('ends, and a new message starts a new life', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    await cart.call.add('old');
    await cart.call.remind(1000);
    await cart.terminate();
    await refused(darx.findTask('Cart/a').call.items(), 'UNKNOWN_AGENT');
    expect(await cart.call.add('new')).to.equal(1);
    await cluster.sleep(2000);
    expect((await cart.readState()).rang).to.deep.equal([]);
    await darx.task(Cart, 'never').terminate();
  });

  story('is not revived by a retry', async (darx, cluster) => {
    const slow = await cluster.connect({ id: 'slow' });
    const cart = slow.task(Cart, 'a');
    await cart.call.add('first');
    const mend = await cluster.partition(cluster.servers, 'slow', { oneWay: true });
    const unanswered = cart.call.add('second');
    await cluster.until(async () => (await darx.task(Cart, 'a').call.items()).length === 2);
    await darx.task(Cart, 'a').terminate();
    await cluster.breakStreams('slow');
    await mend();
    expect(await unanswered).to.equal(2);
    await refused(darx.findTask('Cart/a').call.items(), 'UNKNOWN_AGENT');
  });

  story('is not revived by a repeat under an idempotency key', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    const once = cart.with({ idempotencyKey: 'once' });
    await cart.call.add('first');
    expect(await once.call.add('x')).to.equal(2);
    await cart.terminate();
    await cluster.sleep(5000);
    expect(await once.call.add('x')).to.equal(2);
    await refused(once.call.add('y'), 'IDEMPOTENCY_CONFLICT');
    await refused(darx.findTask('Cart/a').call.items(), 'UNKNOWN_AGENT');
    expect(await cart.call.add('new')).to.equal(1);
    expect(await once.call.add('x')).to.equal(2);
    expect(await cart.call.items()).to.deep.equal(['new']);
  });

  story(
    'expires after its time without a message',
    async (darx, cluster) => {
      const [used, left] = ['used', 'left'].map((key) => darx.task(Session, key));
      await Promise.all([used.call.add(1), left.call.add(1)]);
      await cluster.sleep(3000);
      await used.call.add(2);
      await cluster.sleep(3000);
      await refused(darx.findTask(left.name).call.items(), 'UNKNOWN_AGENT');
      expect(await used.call.items()).to.deep.equal([1, 2]);
    },
    { agents: [Session] },
  );

  story('is migrated when it wakes under new code', async (darx, cluster) => {
    class Next extends Cart {
      static type = 'Cart';
      static version = 2;
      migrate(state) {
        return { ...state, items: state.items.map((item) => `${item}!`) };
      }
    }
    await darx.task(Cart, 'a').call.add('x');
    await allAsleep(cluster);
    for (const server of cluster.servers) {
      await cluster.restart(server, { agents: [Next] });
      await cluster.settled();
    }
    expect(await darx.task(Cart, 'a').call.items()).to.deep.equal(['x!']);
    await restartAll(cluster);
    expect(await darx.task(Cart, 'a').call.items()).to.deep.equal(['x!']);
  });
});

describe('bad input for a keyed agent', () => {
  story('is an empty or oversized key, or an unknown type', async (darx) => {
    await refused(() => darx.task(Cart, ''), 'INVALID_ARGUMENT', /key/);
    await refused(() => darx.task(Cart, 'k'.repeat(5000)), 'INVALID_ARGUMENT', /key/);
    await refused(darx.task('Kart', 'a').call.add(1), 'UNKNOWN_TYPE', /Cart/);
  });

  story(
    'is a name that another type holds',
    async (darx) => {
      await darx.startTask(Greeter, 'Cart/taken');
      await refused(darx.task(Cart, 'taken').call.add(1), 'CONFLICT', /Greeter/);
      await darx.task(Cart, 'mine').call.add(1);
      await refused(darx.startTask(Greeter, 'Cart/mine'), 'CONFLICT', /Cart/);
      expect(await (await darx.startTask(Cart, 'Cart/mine')).call.items()).to.deep.equal([1]);
    },
    { agents: [Cart, Greeter] },
  );

  story('is too many labels, which leaves the old ones', async (darx) => {
    const cart = darx.task(Cart, 'a');
    await cart.call.label({ status: 'paid' });
    const many = Object.fromEntries(keys(17).map((key) => [key, 'x']));
    await refused(cart.call.label(many), undefined, /labels/);
    expect((await cart.status()).labels).to.deep.equal({ status: 'paid' });
  });

  story('is another number of shards', async (darx, cluster) => {
    await darx.task(Cart, 'a').call.add(1);
    const restart = cluster.restart('s1', { agents: [cartsWith({ shards: 3 })] });
    expect((await failureOf(restart)).message).to.match(/shards/);
    expect(await darx.task(Cart, 'a').call.items()).to.deep.equal([1]);
  });
});
