import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { z } from 'zod';
import { failureOf, refused } from '../../support/failure.js';
import { outside, storiesOf } from '../story.js';

const standard = (validate) => ({ '~standard': { version: 1, vendor: 'test', validate } });
const even = standard((value) =>
  value?.n % 2 === 0 ? { value } : { issues: [{ message: 'is odd', path: [{ key: 'n' }] }] },
);

class Shop extends TaskShell {
  static schemas = {
    order: [z.object({ sku: z.string(), count: z.int().positive().default(1) })],
    pay: z.tuple([z.number().transform((euros) => euros * 100)]),
    pair: [even],
    check: [standard(async (value) => ({ value }))],
    link: [z.string().transform((text) => new URL(text).host), standard(JSON.parse)],
    lookUp: [z.string().refine(async () => true)],
  };
  state = { open: true, log: [] };

  order(order) {
    outside.seen.push('order');
    return this.state.log.push(order);
  }
  pay(cents) {
    if (!this.state.open) throw new Error('closed');
    this.state.log.push(cents);
  }
  pair({ n }) {
    return n / 2;
  }
  check() {}
  link() {}
  lookUp() {}
  setOpen(open) {
    this.state.open = open;
  }
  forward(order) {
    this.ctx.findTask('shop').send.order(order);
  }
}

const story = storiesOf(Shop);

describe('schemas', () => {
  story('refuse bad arguments before the turn, and say where', async ({ start }) => {
    const shop = await start(Shop, 'shop');
    const bad = { sku: 'a', count: -1 };
    const error = await refused(shop.call.order(bad), 'INVALID_ARGUMENT', /args\[0\]\.count: /);
    expect(error.outcome).to.equal('not-handled');
    await refused(shop.send.order(), 'INVALID_ARGUMENT', /Shop\.order: args\[0\]: /);
    await refused(shop.call.order({ sku: 'a' }, 2), 'INVALID_ARGUMENT', /not 2/);
    await refused(shop.call.pay('1'), 'INVALID_ARGUMENT', /args\[0\]: .*number/);
    expect(outside.seen).to.deep.equal([]);
    expect(await shop.deadLetters()).to.deep.equal([]);
  });

  story('hand the handler their output, on every replicant', async ({ start }) => {
    const shop = await start(Shop, 'shop');
    await shop.call.order({ sku: 'a', unknown: true });
    await shop.call.pay(2);
    expect((await shop.readState()).log).to.deep.equal([{ sku: 'a', count: 1 }, 200]);
  });

  story('may come from any library, but must be synchronous', async ({ start }) => {
    const shop = await start(Shop, 'shop');
    expect(await shop.call.pair({ n: 4 })).to.equal(2);
    await refused(shop.call.pair({ n: 3 }), 'INVALID_ARGUMENT', /args\[0\]\.n: is odd/);
    await refused(shop.call.check(1), 'INVALID_ARGUMENT', /asynchronous/);
    await refused(shop.call.lookUp('a'), 'INVALID_ARGUMENT', /asynchronous/);
  });

  story('refuse arguments on which a transform throws, and say why', async ({ start }) => {
    const shop = await start(Shop, 'shop');
    await refused(shop.call.link('no', '{}'), 'INVALID_ARGUMENT', /args\[0\]: Invalid URL/);
    const sent = shop.send.link('http://a', '{');
    const error = await refused(sent, 'INVALID_ARGUMENT', /args\[1\]: .*JSON/);
    expect(error.outcome).to.equal('not-handled');
  });

  story("turn an agent's bad send into its dead letter", async ({ cluster, start }) => {
    const shop = await start(Shop, 'shop');
    await shop.call.forward({ sku: 7 });
    const letter = () => cluster.until(async () => (await shop.deadLetters())[0]);
    await shop.resendDeadLetter((await letter()).id);
    expect((await letter()).error.code).to.equal('INVALID_ARGUMENT');
    expect(outside.seen).to.deep.equal([]);
  });

  story('transform a resent dead letter only once', async ({ cluster, start }) => {
    const shop = await start(Shop, 'shop');
    await shop.call.setOpen(false);
    await shop.send.pay(2);
    await shop.call.setOpen(true);
    await shop.resendDeadLetter((await shop.deadLetters())[0].id);
    expect(await cluster.until(async () => (await shop.readState()).log[0])).to.equal(200);
  });

  it('are checked when the server starts', async () => {
    for (const [schemas, message] of [
      [{ ordre: [even] }, /mean "order"/],
      [{ order: { type: 'object' } }, /schemas\.order must be a Standard Schema/],
    ]) {
      class Sloppy extends Shop {
        static schemas = schemas;
      }
      const error = await failureOf(simulate({ agents: [Sloppy] }, async () => {}));
      expect(error.message).to.match(message);
    }
  });
});
