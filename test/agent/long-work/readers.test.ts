import { expect } from 'chai';
import { TaskShell } from 'darx';
import { z } from 'zod';
import { typesOf } from '../../../src/agent/api/task-type.js';
import { silentLog } from '../../../src/base/logger.js';
import { failureOf } from '../../support/failure.js';
import { outside, storiesOf, takeOver } from '../story.js';
import { reaches, storiesOfBoth } from './support.js';

const initial = () => ({
  count: 0,
  list: [1],
  map: new Map([['a', 1]]),
  date: new Date(0),
  bytes: Uint8Array.of(1),
});

const MISDEEDS = {
  field: ({ state }) => state.count++,
  list: ({ state }) => state.list.push(2),
  date: ({ state }) => state.date.setTime(5),
  bytes: ({ state }) => state.bytes[0]++,
  root: (agent) => (agent.state = {}),
  effect: ({ ctx }) => ctx.effect('work', () => outside.seen.push('worked')),
  timer: ({ ctx }) => ctx.after(1, 'add'),
  send: ({ ctx }) => ctx.findTask('other').send.add(),
};

class Shelf extends TaskShell {
  static type = 'Shelf';
  static sleepAfterMs = 500;
  static readers = ['count', 'all', 'later', 'promised', 'misbehave', 'misbehaveLater', 'plus'];
  static schemas = { plus: [z.number().default(10)] };
  state = initial();

  count() {
    return this.state.count;
  }
  plus(more) {
    return [this.state.count + more, this.ctx.now() > 0, this.ctx.caller];
  }
  all() {
    return this.state;
  }
  async later(ms = 1) {
    const { state } = this;
    await outside.sleep(ms);
    return { ...state, count: this.state.count };
  }
  promised() {
    return this.later();
  }
  misbehave(how) {
    MISDEEDS[how](this);
  }
  async misbehaveLater(how) {
    await outside.sleep(1);
    MISDEEDS[how](this);
  }
  add() {
    return ++this.state.count;
  }
  async churn(ms) {
    const { state } = this;
    state.count++;
    state.list.push(2);
    state.map.delete('a');
    state.date.setTime(5);
    state.bytes[0] = 9;
    await this.ctx.effect('work', () => outside.seen.push('churning') && outside.sleep(ms));
    return state;
  }
  async stages() {
    this.state.count = 1;
    await this.ctx.waitFor('go');
    this.state.count = 2;
    await this.ctx.effect('work', () => outside.seen.push('second') && outside.sleep(5000));
  }
  ask(name, handler, ...args) {
    return this.ctx.findTask(name).call[handler](...args);
  }
}

const story = storiesOfBoth(Shelf);
const everyStrategy = { strategies: ['passive', 'active', 'quorum'] };

describe('readers', () => {
  story('see nothing of a running turn, and take nothing from it', async ({ agent }) => {
    const shelf = await agent('s');
    const churned = shelf.call.churn(5000);
    await outside.saw('churning');
    for (const reader of ['all', 'later', 'promised'])
      expect(await shelf.call[reader]()).to.deep.equal(initial());
    const changed = {
      count: 1,
      list: [1, 2],
      map: new Map(),
      date: new Date(5),
      bytes: Uint8Array.of(9),
    };
    expect(await churned).to.deep.equal(changed);
    for (const reader of ['all', 'later'])
      expect(await shelf.call[reader]()).to.deep.equal(changed);
  });

  story('see the stages of a turn that waits, after a takeover too', async ({ cluster, agent }) => {
    const shelf = await agent('s');
    const job = await shelf.begin.stages();
    await reaches(cluster, job, 'waiting');
    expect(await shelf.call.count()).to.equal(1);
    await takeOver(cluster, shelf);
    await shelf.signal('go');
    await outside.saw('second');
    expect([await shelf.call.count(), (await shelf.call.later()).count]).to.deep.equal([1, 1]);
    await job.result();
    expect(await shelf.call.count()).to.equal(2);
  });

  story('follow their unanswered writes that have run, and pass the queued', async ({ agent }) => {
    const shelf = await agent('s');
    const { call } = shelf;
    const replies = await Promise.all([call.add(), call.count(), call.later(500), call.add()]);
    expect([replies[1], replies[2].count]).to.deep.equal([1, 1]);
    await shelf.send.churn(5000);
    await shelf.send.add();
    expect(await call.count()).to.equal(2);
    expect(await call.add()).to.equal(5);
  });

  story('cannot write or take a step', async ({ cluster, agent }) => {
    const shelf = await agent('s');
    await shelf.send.churn(60_000);
    for (const reader of ['misbehave', 'misbehaveLater']) {
      for (const how of Object.keys(MISDEEDS)) {
        const { code, message } = await failureOf(shelf.call[reader](how));
        expect(code, how).to.equal('OUTSIDE_TURN');
        expect(message).to.include(`Shelf.${reader} is a reader`);
      }
    }
    expect(await shelf.call.all()).to.deep.equal(initial());
    expect(await shelf.call.later()).to.deep.equal(initial());
    const job = await shelf.begin.misbehave('field');
    await cluster.advance(60_000);
    expect((await failureOf(job.result())).message).to.include('is a reader');
    expect(outside.seen).to.deep.equal(['churning']);
  });

  story('keep to their schemas, and answer while suspended', async ({ agent }) => {
    const shelf = await agent('s');
    await shelf.call.add();
    await shelf.suspend();
    expect(await shelf.call.plus()).to.deep.equal([11, true, undefined]);
    expect((await failureOf(shelf.call.plus('x'))).code).to.equal('INVALID_ARGUMENT');
  });

  story('answer other agents, even one that their own turn waits for', async ({ agent }) => {
    const [one, two] = [await agent('one'), await agent('two')];
    await Promise.all([one.call.add(), two.call.count()]);
    expect(await one.call.ask(two.name, 'ask', one.name, 'count')).to.equal(1);
  });

  let writes = 0;
  story(
    'write to no disk, awake or asleep, and share their rounds',
    async ({ cluster, agent }) => {
      const shelf = await agent('s');
      await shelf.call.add();
      await cluster.sleep(30_000);
      const [before, { bytes }] = [writes, cluster.traffic()];
      const counts = await Promise.all(Array.from({ length: 200 }, () => shelf.call.count()));
      expect(new Set(counts)).to.deep.equal(new Set([1]));
      // A round of its own would cost each read over 200 bytes.
      expect((cluster.traffic().bytes - bytes) / 200).to.be.below(100);
      await cluster.sleep(30_000);
      expect(writes).to.equal(before);
    },
    { ...everyStrategy, varyLimits: false, witness: () => ({ writing: () => writes++ }) },
  );

  story(
    'are never stale on a deposed leader',
    async ({ cluster, agent }) => {
      const shelf = await agent('s');
      await shelf.call.add();
      await cluster.settled();
      const deposed = await cluster.leaderOf(shelf);
      const writer = await cluster.connect({ id: 'writer' });
      const others = cluster.servers.filter((id) => id !== deposed);
      await cluster.partition(deposed, [...others, 'names', 'writer']);
      await cluster.partition('client', others);
      expect(await writer.findTask(shelf.name).call.add()).to.equal(2);
      const read = shelf.call.count();
      await cluster.sleep(3000);
      await cluster.heal();
      expect(await read).to.equal(2);
    },
    everyStrategy,
  );

  story(
    'are never stale on a leader that wakes from a pause',
    async ({ cluster, agent }) => {
      const shelf = await agent('s');
      await shelf.call.add();
      await cluster.settled();
      const deposed = await cluster.leaderOf(shelf);
      const writer = await cluster.connect();
      await cluster.pause('client');
      await cluster.pause(deposed);
      await cluster.partition(deposed, 'names');
      await writer.findTask(shelf.name).call.add();
      const read = shelf.call.count();
      await cluster.resume('client');
      await cluster.resume(deposed);
      expect(await read).to.equal(2);
      await cluster.heal();
    },
    everyStrategy,
  );

  story(
    'never go back in time under chaos',
    async ({ cluster, agent }) => {
      const shelf = (await agent('s')).with({ timeoutMs: 600_000 });
      let [known, running] = [await shelf.call.add(), true];
      const work = async (task, handler) => {
        while (running) {
          const least = known;
          const count = await task.call[handler]();
          expect(count).to.be.at.least(least);
          known = Math.max(known, count);
          await cluster.sleep(100 * cluster.random());
        }
      };
      const other = (await cluster.connect()).findTask(shelf.name).with({ timeoutMs: 600_000 });
      const workers = Promise.all([work(shelf, 'add'), work(other, 'count'), work(shelf, 'count')]);
      cluster.chaos({ spare: ['client', 'c1'] });
      await cluster.sleep(8000);
      await cluster.heal();
      running = false;
      await workers;
      expect(await shelf.call.count()).to.equal(known);
    },
    { limits: { poisonAttempts: 100 } },
  );
});

describe('a static named readers that lists no handlers', () => {
  class Library extends TaskShell {
    static readers = ['alice', 'borrow'];
    state = { loans: 0 };

    borrow() {
      return ++this.state.loans;
    }
  }

  storiesOf(Library)("is the class's own", async ({ start }) => {
    expect(await (await start(Library, 'library')).call.borrow()).to.equal(1);
  });

  it('gets a warning if it might be misspelt', () => {
    const warnings = [];
    const log = { ...silentLog, warn: (text) => warnings.push(text) };
    for (const readers of [5, new Map(), [{}], ['borow']])
      typesOf([Object.assign(class Branch extends Library {}, { readers })], log);
    expect(warnings).to.have.length(1);
    expect(warnings[0]).to.include('Did you mean "borrow"?');
  });
});
