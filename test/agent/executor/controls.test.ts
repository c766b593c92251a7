import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { outside, storiesOf, takeOver } from '../story.js';

class Shop extends TaskShell {
  state = { got: [] };

  async onStart(fails) {
    if (!fails) return;
    await this._pause('starting');
    throw new RangeError('no');
  }
  async onResume() {
    await this.ctx.effect('wake', () => outside.sleep(50));
  }
  async onTerminate() {
    const got = [...this.state.got];
    await this.ctx.effect('report', () => void (last = got));
    await this._pause('ending');
  }
  _pause(label) {
    return this.ctx.effect(label, () => {
      outside.seen.push(label);
      return outside.sleep(5000);
    });
  }

  note(item) {
    this.state.got.push(item);
  }
  async dawdle() {
    await this._pause('dawdling');
  }
  tell(name, item) {
    this.ctx.findTask(name).send.note(item);
  }
  remind(times) {
    for (let i = 0; i < times; i++) this.ctx.after(1000, 'note', i);
  }
}

/** What the latest agent to end had handled. */
let last;
const story = storiesOf(Shop);
const upTo = (count) => Array.from({ length: count }, (_, i) => i);
const narrow = { limits: { windowMessages: 4 }, varyLimits: false };

async function reportedLetters(client) {
  const events = (await client.stats()).flatMap((stats) => stats.events);
  return events.filter(({ kind }) => kind === 'dead-letter').map(({ message }) => message);
}

describe('a send to an agent that ends', () => {
  for (const [when, first] of [
    ['runs', 'ending'],
    ['waits', 'dawdling'],
  ]) {
    story(`is refused while the terminate ${when}`, async ({ cluster, start }) => {
      const [shop, payer] = [await start(Shop, 'shop'), await start(Shop, 'payer')];
      if (when === 'waits') await shop.send.dawdle();
      const ended = shop.terminate();
      await outside.saw(first);
      await cluster.sleep(500);
      await takeOver(cluster, shop);
      const error = await refused(shop.send.note('client'), 'UNKNOWN_AGENT');
      expect(error.outcome).to.equal('not-handled');
      await payer.call.tell('shop', 'agent');
      await ended;
      await cluster.settled();
      expect((await payer.deadLetters()).map(({ args }) => args)).to.deep.equal([['agent']]);
    });
  }

  story('is reported if the agent held it while suspended', async ({ cluster, client, start }) => {
    const shop = await start(Shop, 'shop');
    await shop.call.remind(1);
    await shop.suspend();
    await shop.send.note('held');
    await cluster.until(async () => (await shop.status()).mailbox === 2);
    await shop.terminate();
    expect(last).to.deep.equal([]);
    expect(await reportedLetters(client)).to.deep.equal([
      'shop.note failed: Agent "shop" ended before it came to this message.',
    ]);
  });

  story('is reported if onStart throws', async ({ cluster, client, start }) => {
    const failure = failureOf(start(Shop, 'shop', { input: true }));
    await outside.saw('starting');
    await client.findTask('shop').send.note('early');
    expect(await failure).to.be.instanceOf(RangeError);
    await cluster.until(async () => (await client.listTasks()).length === 0);
    expect(await reportedLetters(client)).to.have.length(1);
  });
});

describe('a control', () => {
  story(
    'waits for more earlier messages than fit the window',
    async ({ start }) => {
      const shop = await start(Shop, 'shop');
      await Promise.all([shop.call.dawdle(), ...upTo(30).map(shop.call.note), shop.terminate()]);
      expect(last).to.deep.equal(upTo(30));
    },
    narrow,
  );

  story(
    'keeps its place among the other controls',
    async ({ start }) => {
      const shop = await start(Shop, 'shop');
      const notes = () => upTo(10).map(shop.call.note);
      await Promise.all([...notes(), shop.suspend(), ...notes(), shop.resume()]);
      expect((await shop.status()).suspended).to.equal(false);
      await Promise.all([
        shop.suspend(),
        ...notes(),
        shop.suspend(),
        shop.resume(),
        shop.suspend(),
      ]);
      expect((await shop.status()).suspended).to.equal(true);
      expect((await shop.readState()).got).to.have.length(30);
    },
    narrow,
  );

  story('does not pass what the resume before it sets free', async ({ start }) => {
    const shop = await start(Shop, 'shop');
    await shop.suspend();
    await Promise.all([shop.send.note(0), shop.resume(), shop.send.note(1), shop.terminate()]);
    expect(last).to.deep.equal([0, 1]);
  });

  story('is not passed by what follows it', async ({ start }) => {
    const shop = await start(Shop, 'shop');
    await Promise.all([shop.terminate(), refused(shop.call.note('late'), 'UNKNOWN_AGENT')]);
    expect(last).to.deep.equal([]);
  });

  for (const control of ['resume', 'terminate']) {
    story(
      `can ${control} a suspended agent when the window and the client's queue are full`,
      async ({ cluster, start }) => {
        const shop = await start(Shop, 'shop');
        await shop.suspend();
        const calls = Promise.allSettled(upTo(10).map(shop.call.note));
        await takeOver(cluster, shop);
        await shop[control]();
        const codes = (await calls).map(({ reason }) => reason?.code);
        expect(codes).to.deep.equal(Array(10).fill({ terminate: 'UNKNOWN_AGENT' }[control]));
      },
      { ...narrow, limits: { windowMessages: 4, queuedMessages: 10 } },
    );
  }

  story(
    'reaches a suspended agent whose timers have overfilled its mailbox',
    async ({ cluster, start }) => {
      const shop = await start(Shop, 'shop');
      await shop.call.remind(10);
      await shop.suspend();
      await cluster.until(async () => (await shop.status()).mailbox === 10);
      await shop.resume();
      await cluster.until(async () => (await shop.readState()).got.length === 10);
    },
    { limits: { mailboxMessages: 3 } },
  );
});
