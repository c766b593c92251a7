import { expect } from 'chai';
import { getEventListeners, getMaxListeners } from 'node:events';
import { decodeError, encodeError, TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { outside, storiesOf, takeOver } from './story.js';

class CardDeclined extends Error {
  code = 51;
}
class CardExpired extends CardDeclined {}
class Unlisted extends Error {}
const SETTINGS = { rate: 1 };

class Shop extends TaskShell {
  static errors = [CardDeclined];
  state = { items: [] as string[], text: '', settings: SETTINGS, vector: new Float32Array(2) };
  #items = this.state.items;
  #text: string | undefined;

  count = () => this.state.items.length;

  clone() {
    return structuredClone(this.state);
  }

  addThroughField(item: string) {
    return this.#items.push(item);
  }

  changeModule() {
    return ++SETTINGS.rate > 0;
  }

  type(letter: string) {
    return (this.state.text = this.#text = (this.#text ?? this.state.text) + letter);
  }

  typeCached(letter: string) {
    const letters = this.ctx.cache(
      'letters',
      () => (outside.seen.push('made'), [...this.state.text]),
    );
    letters.push(letter);
    if (letter === '!') throw new Error('refused');
    return (this.state.text = letters.join(''));
  }

  decline() {
    throw new CardDeclined('no');
  }

  async pay() {
    const charge = () => Promise.reject(new CardExpired('old'));
    const errors = [
      await this.ctx.effect('charge', charge).catch((error) => error),
      await this.ctx
        .task(Shop, 'bank')
        .call.decline()
        .catch((error) => error),
    ];
    await this.ctx.effect('ship', () => (outside.seen.push('shipping'), outside.sleep(500)));
    return errors.map((error) => error instanceof CardDeclined && error.code);
  }

  embed(value: number) {
    this.state.vector[1] = value;
    return this.state.vector;
  }

  async listen() {
    return this.ctx.effect('limit', ({ signal }) => getMaxListeners(signal));
  }

  async slip() {
    const { vector, items } = this.state;
    outside.seen.push(vector);
    const swallowing = async () => items.push('lost');
    await this.ctx.effect('library', () => swallowing().catch(() => {}));
    throw new Unlisted();
  }

  lend() {
    outside.seen.push(this.state.vector);
  }
}

class Depot extends TaskShell {
  state = {
    stock: new Map(Array.from({ length: 200 }, (_, sku) => [sku, 0])),
    orders: [] as { id: string; count: number }[],
  };
  #stock = this.state.stock;

  restock(sku: number) {
    this.#stock.set(sku, 5);
  }

  order(id: string) {
    const { orders } = this.state;
    const index = this.ctx.cache('index', () => new Map(orders.map((one) => [one.id, one])));
    if (!index.has(id)) index.set(id, orders[orders.push({ id, count: 0 }) - 1]);
    return ++index.get(id)!.count;
  }
}

const DEFAULTS = { theme: 'light' };

class Desk extends TaskShell {
  state = { lines: [], orders: [], last: undefined, prefs: undefined };
  #lines;
  #order;
  #tally = { count: 0 };

  open() {
    this.state.lines = [];
    this.#lines = this.state.lines;
  }

  write(line) {
    this.#lines[0] = line;
  }

  close() {
    this.state.lines = ['closed'];
  }

  order() {
    this.state.orders.push((this.#order = { paid: false }));
  }

  pay() {
    this.#order.paid = true;
  }

  tally() {
    this.#tally.count++;
    this.state.last = this.#tally;
    return this.state.last.count;
  }

  prefer(theme) {
    this.state.prefs = DEFAULTS;
    this.state.prefs.theme = theme;
  }

  misuse(make) {
    this.state.last = { map: new Map(), set: new Set(), array: [] }[make];
    this.state.last['key'] = 1;
  }
}

const story = storiesOf(Shop, Depot, Desk);
const caught = (promise: Promise<unknown>) => promise.catch((error) => error);

describe('ordinary JavaScript in an agent', () => {
  story(
    'refuses a write through a field that was made from the state',
    async ({ start, client }) => {
      for (const shop of [await start(Shop, 'shop'), client.task(Shop, 'keyed')]) {
        for (const item of ['x', 'y']) {
          expect((await caught(shop.call.addThroughField(item))).message).to.include('getter');
        }
        expect(await shop.call.changeModule()).to.equal(true);
      }
    },
  );

  story('refuses such a write to what an earlier turn has put in', async ({ start }) => {
    const desk = await start(Desk, 'desk');
    await desk.call.open();
    await desk.call.order();
    expect((await caught(desk.call.write('x')))?.message).to.include('getter');
    expect(await caught(desk.call.write('x'))).to.be.an('error');
    expect((await desk.readState()).lines).to.deep.equal([]);
  });

  story('lets be an original whose change is no loss', async ({ start }) => {
    const [desk, other] = [await start(Desk, 'desk'), await start(Desk, 'other')];
    await desk.call.open();
    await desk.call.close();
    await desk.call.write('the state no longer has this array');
    expect([await desk.call.tally(), await desk.call.tally()]).to.deep.equal([1, 2]);
    await desk.call.prefer('dark');
    await other.call.prefer('blue');
    await desk.call.order();
    expect((await desk.readState()).prefs).to.deep.equal({ theme: 'dark' });
  });

  story('refuses a property on a new Map, Set or array', async ({ start }) => {
    const desk = await start(Desk, 'desk');
    for (const kind of ['map', 'set', 'array'])
      expect((await caught(desk.call.misuse(kind)))?.message).to.match(
        /state\.last\.key.*elements/,
      );
  });

  story('refuses such a write to a Map that is too large to compare', async ({ start }) => {
    const depot = await start(Depot, 'depot');
    for (const sku of [1, 2])
      expect((await caught(depot.call.restock(sku)))?.message).to.include('getter');
  });

  story('makes a new instance when the lead returns', async ({ cluster, start }) => {
    const shop = await start(Shop, 'shop');
    const first = await cluster.leaderOf(shop);
    await shop.call.type('a');
    await shop.setLeaderAt(cluster.servers.find((server) => server !== first));
    await shop.call.type('b');
    await shop.setLeaderAt(first);
    expect(await shop.call.type('c')).to.equal('abc');
  });

  story(
    'keeps ctx.cache until a turn fails',
    async ({ client }) => {
      const shop = client.task(Shop, 'keyed');
      await shop.call.typeCached('a');
      await shop.call.typeCached('b');
      await caught(shop.call.typeCached('!'));
      expect(await shop.call.typeCached('c')).to.equal('abc');
      expect(outside.seen).to.deep.equal(['made', 'made']);
    },
    { strategies: ['passive'] },
  );

  story('stores a write through an index in ctx.cache to a row that is new', async ({ start }) => {
    const depot = await start(Depot, 'depot');
    for (const count of [1, 2, 3]) expect(await depot.call.order('a')).to.equal(count);
    expect((await depot.readState()).orders).to.deep.equal([{ id: 'a', count: 3 }]);
  });

  story(
    'keeps listed error classes through effects, calls and replay',
    async ({ cluster, start }) => {
      const shop = await start(Shop, 'shop');
      const paid = shop.call.pay();
      await outside.saw('shipping');
      await takeOver(cluster, shop);
      expect(await paid).to.deep.equal([51, 51]);
      expect(await caught(shop.call.decline())).to.be.instanceOf(CardDeclined);
    },
  );

  story(
    'says that an arrow function is no handler',
    async ({ client }) => {
      const error = await caught(client.task(Shop, 'keyed').call.count());
      expect(error).to.have.property('code', 'UNKNOWN_HANDLER');
      expect(error).to.have.property('message').that.includes('Write it as a method');
    },
    { strategies: ['passive'] },
  );

  story('stores and returns a Float32Array', async ({ cluster, start }) => {
    const shop = await start(Shop, 'shop');
    expect(await shop.call.embed(0.5)).to.deep.equal(Float32Array.of(0, 0.5));
    await takeOver(cluster, shop);
    expect((await shop.readState()).vector).to.deep.equal(Float32Array.of(0, 0.5));
  });

  story('lets any number of calls and effects share a signal', async ({ start }) => {
    const { signal } = new AbortController();
    const shop = (await start(Shop, 'shop')).with({ signal });
    const calls = Array.from({ length: 12 }, () => shop.call.listen());
    expect(getEventListeners(signal, 'abort')).to.have.length(1);
    expect(Math.min(...(await Promise.all(calls)))).to.equal(Infinity);
    expect(getEventListeners(signal, 'abort')).to.be.empty;
  });

  it('gives a new field its initial value, and leaves a deleted one deleted', async () => {
    class First extends TaskShell {
      static type = 'Till';
      state: object = { count: 0, coupon: 1 };
      drop(field: string) {
        delete this.state[field];
      }
    }
    class Second extends First {
      static type = 'Till';
      state = { count: 0, coupon: 1, total: [5], note: '' };
    }
    await simulate({ agents: [First], servers: 1 }, async (cluster) => {
      const { client } = cluster;
      const tills = [
        await client.startTask(First, 'till', { replicas: 1 }),
        client.task(First, 'k'),
      ];
      for (const field of ['coupon', 'note']) {
        for (const till of tills) await till.call.drop(field);
        await cluster.stopServer('s1');
        await cluster.restart('s1', { agents: [Second] });
      }
      for (const till of tills)
        expect(await till.readState()).to.deep.equal({ count: 0, total: [5] });
    });
  });

  it('logs once what it can neither store nor refuse aloud', async () => {
    class Stateless extends TaskShell {
      count = 0;
    }
    const lines: string[] = [];
    const { write } = process.stderr;
    process.stderr.write = (line) => lines.push(String(line)) > 0;
    await simulate(
      { agents: [Shop, Stateless, Desk], servers: 1, log: { level: 'warn' } },
      async (cluster) => {
        Object.assign(outside, { cluster, seen: [] });
        for (const name of ['a', 'b']) {
          await cluster.client.startTask(Stateless, `stateless-${name}`, { replicas: 1 });
          const shop = await cluster.client.startTask(Shop, name, { replicas: 1 });
          await shop.call.lend();
          outside.seen.at(-1)[0] = 1;
          await caught(shop.call.slip());
          await caught(shop.call.clone());
          const desk = await cluster.client.startTask(Desk, `desk-${name}`, { replicas: 1 });
          await desk.call.order();
          await desk.call.pay();
        }
      },
    ).finally(() => (process.stderr.write = write));
    for (const text of [
      'but no state',
      'the write is lost',
      'inside an effect',
      'class Unlisted',
      'snapshot(value)',
      'The state has a copy of that',
    ]) {
      expect(
        lines.filter((line) => line.includes(text)),
        text,
      ).to.have.length(1);
    }
  });

  it('brings all members of an AggregateError, or counts the rest', () => {
    const sent = (count: number) => {
      const errors = Array.from(
        { length: count },
        () => new Error('row', { cause: new Error('cell') }),
      );
      return decodeError(encodeError(new AggregateError(errors))) as AggregateError;
    };
    expect(sent(50).errors.filter(({ cause }) => cause)).to.have.length(50);
    expect(sent(600))
      .to.include({ omittedErrors: 100 })
      .and.have.property('errors')
      .with.length(500);
  });
});
