import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { failureOf, refused } from '../../support/failure.js';

let strayError;
let roles;

class Shop extends TaskShell {
  state = { orders: [], hooks: [] };

  onStart(input) {
    if (input === 'refuse') throw new RangeError('no shop today');
    this.state.hooks.push(`start ${input}`);
  }
  onSuspend() {
    this.state.hooks.push('suspend');
  }
  async onResume() {
    this.state.hooks.push('resume');
  }
  onRoleChange(role) {
    roles?.push(role);
  }

  add(order) {
    return this.state.orders.push(order);
  }
  async addSlowly(order) {
    const before = this.state.orders.length;
    await this.ctx.effect('wait', () => {});
    return this.state.orders.push(order) - before;
  }
  addThenFail(order) {
    this.state.orders.push(order);
    throw Object.assign(new TypeError('out of stock'), { sku: 7 });
  }
  async addThenReject(order) {
    this.state.orders.push(order);
    await null;
    throw new Error('late');
  }
  orders() {
    return this.state.orders;
  }
  keepUrl() {
    this.state.orders.push({ link: new URL('http://localhost/') });
  }
  giveFunction() {
    this.state.orders.push('lost');
    return () => {};
  }
  draw() {
    this.state.orders.push([this.ctx.now(), this.ctx.random(), this.ctx.uuid(), this.ctx.name]);
  }
  stray() {
    void Promise.resolve()
      .then(() => this.state.orders.push('stray'))
      .catch((error) => (strayError = error));
  }
  emitInEffect() {
    return this.ctx.effect('draft', () => this.ctx.emit('word'));
  }
  _secret() {}
  get total() {
    return 1;
  }
}

for (const strategy of ['passive', 'active']) {
  describe(`turns of a ${strategy} agent`, () => {
    const story = (title, scenario) =>
      it(title, () =>
        simulate({ agents: [Shop], seeds: 2 }, async (cluster) => {
          const shop = await cluster.client.startTask(Shop, 'shop', { strategy, input: 'now' });
          await scenario(shop, cluster);
          await cluster.assertAgree(shop);
        }),
      );

    story('runs one at a time, in the order of calls and sends', async (shop) => {
      const made = [
        shop.call.addSlowly(0),
        shop.send.add(1),
        shop.call.addSlowly(2),
        shop.call.add(3),
      ];
      expect(await Promise.all(made)).to.deep.equal([1, undefined, 1, 4]);
      expect(await shop.call.orders()).to.deep.equal([0, 1, 2, 3]);
    });

    story('rolls back a throw, which reaches the caller with its fields', async (shop) => {
      const error = await failureOf(shop.call.addThenFail('a'));
      expect(error).to.be.instanceOf(TypeError).and.include({ message: 'out of stock', sku: 7 });
      expect((await failureOf(shop.call.addThenReject('b'))).message).to.equal('late');
      expect(await shop.call.orders()).to.deep.equal([]);
    });

    story(
      'refuses state and replies that cannot be replicated, and keeps nothing',
      async (shop) => {
        await refused(shop.call.keepUrl(), 'NOT_REPLICABLE', /state\.orders\[0\]\.link.*URL/);
        await refused(shop.call.giveFunction(), 'NOT_REPLICABLE', /reply of shop\.giveFunction/);
        expect(await shop.call.orders()).to.deep.equal([]);
      },
    );

    story('gives every replicant the same time and chance', async (shop, cluster) => {
      await Promise.all([shop.call.draw(), shop.call.draw()]);
      const [first, second] = await shop.call.orders();
      expect(first[2])
        .to.match(/^[\da-f]{8}-[\da-f]{4}-4/)
        .and.not.equal(second[2]);
      const stats = await cluster.client.stats();
      expect(stats.map(({ eventCounts }) => eventCounts.divergence ?? 0)).to.deep.equal([0, 0, 0]);
    });

    story('refuses a write from a stray callback, and says why', async (shop) => {
      strayError = undefined;
      await shop.call.stray();
      expect(strayError).to.include({ code: 'OUTSIDE_TURN' });
      expect(await shop.call.orders()).to.deep.equal([]);
    });

    story("points from ctx.emit in an effect to the effect's own emit", async (shop) => {
      await refused(shop.call.emitInEffect(), 'OUTSIDE_TURN', /"emit" in its argument/);
    });

    story('lets nobody call hooks, private methods or what Object defines', async (shop) => {
      for (const name of [
        'constructor',
        '__proto__',
        'toString',
        'onStart',
        'migrate',
        '_secret',
        'total',
        'ctx',
        'state',
      ]) {
        await refused(shop.sendSyncMessage(name), 'UNKNOWN_HANDLER');
      }
      const error = await refused(shop.sendAsyncMessage('ad'), 'UNKNOWN_HANDLER', /mean "add"/);
      expect(error.outcome).to.equal('not-handled');
    });

    story('holds messages while suspended, also across a takeover', async (shop, cluster) => {
      await shop.suspend();
      await shop.suspend();
      const held = [shop.call.add('a'), shop.send.add('b'), shop.call.add('c')];
      await held[1];
      await cluster.crashLeaderOf(shop);
      expect(await shop.status()).to.include({ suspended: true, mailbox: 3 });
      await shop.resume();
      await Promise.all(held);
      expect(await shop.readState()).to.deep.equal({
        orders: ['a', 'b', 'c'],
        hooks: ['start now', 'suspend', 'resume'],
      });
    });

    story('is resumed even when held calls fill the window', async (shop) => {
      await shop.suspend();
      const held = Array.from({ length: 1100 }, (_, i) => shop.call.add(i));
      await shop.resume();
      expect((await Promise.all(held)).at(-1)).to.equal(1100);
    });

    story('leaves no agent behind if onStart throws', async (_, { client }) => {
      const error = await failureOf(client.startTask(Shop, 'other', { strategy, input: 'refuse' }));
      expect(error).to.be.instanceOf(RangeError);
      const other = await client.startTask(Shop, 'other', { strategy, input: 'later' });
      expect((await other.readState()).hooks).to.deep.equal(['start later']);
    });

    story('tells the successor that it leads', async (shop, cluster) => {
      await cluster.settled();
      roles = [];
      await cluster.crashLeaderOf(shop);
      await shop.call.add(1);
      expect(roles).to.include('leader');
    });
  });
}
