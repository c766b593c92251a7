import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { atEachCrashPoint, outage, outside, storiesOf, takeOver } from '../story.js';

let keys;
let detour;

class Worker extends TaskShell {
  state = { done: [] };

  _work(label, ms = 0) {
    return this.ctx.effect(label, async ({ idempotencyKey, signal }) => {
      outside.seen.push(label);
      keys.push([label, idempotencyKey]);
      signal.addEventListener(
        'abort',
        () => outside.seen.includes(`end ${label}`) || outside.seen.push(`abort ${label}`),
      );
      await outside.sleep(ms);
      outside.seen.push(`end ${label}`);
      if (label.startsWith('bad')) throw Object.assign(new RangeError(label), { status: 503 });
      return label;
    });
  }

  async inTurn(...jobs) {
    const { done } = this.state;
    for (const job of jobs) done.push(await this._work(...job).catch((error) => error.status));
    return done;
  }
  async combine(how, ...jobs) {
    const first = await Promise[how](jobs.map((job) => this._work(...job)));
    this.state.done.push(first, await this._work(`after ${first}`, 5000));
    return first;
  }
  async inLanes() {
    const lane = async (name, ms) => {
      for (const i of [1, 2, 3]) {
        await (async () => await null)();
        this.state.done.push(await this._work(name + i, ms));
      }
    };
    await Promise.all([lane('a', 1000), lane('b', 1700)]);
    return this.state.done;
  }
  async draw() {
    const drawn = [this.ctx.now(), this.ctx.random(), this.ctx.uuid()];
    await this._work('one', 500);
    drawn.push(this.ctx.now(), this.ctx.random());
    await this._work(drawn.join(), 0);
    await this._work('two', 5000);
    return (this.state.done = drawn);
  }
  async flaky(failures, options) {
    return this.ctx.effect(
      'flaky',
      ({ idempotencyKey }) => {
        keys.push([outside.cluster.clock.monotonic(), idempotencyKey]);
        if (keys.length <= failures) throw new Error(`failure ${keys.length}`);
        return keys.length;
      },
      options,
    );
  }
  plain(label) {
    return this._work(label, 100).then((result) => this.state.done.push(result));
  }
  unawaited(label) {
    void this._work(label, 100);
    return this.state.done.push('returned');
  }
  unawaitedChain() {
    void this._work('one', 100)
      .then(() => this._work('two', 100))
      .then((result) => this.state.done.push(result));
  }
  async unawaitedBeside() {
    void this._work('slow', 5000);
    await this._work('quick');
  }
  async napping(ms) {
    await this._work('before');
    await outside.sleep(ms);
    return this.state.done.push(await this._work('after', 2000));
  }
  async writeInside() {
    await this.ctx.effect('write', () => this.state.done.push('inside'));
  }
  async publishInside() {
    await this.ctx.effect('publish', async () => this.ctx.publish(await null));
  }
  async giveResponse() {
    await this.ctx.effect('fetch', () => new Response(''));
  }
  async fickle() {
    await this._work('one');
    if (detour === 'end') return;
    await this._work(detour ?? 'two', 5000).catch(() => {});
    this.state.done.push('fickle');
  }
  async overstay(ms) {
    this.state.done.push('early');
    outside.seen.push('begun');
    await outside.sleep(ms);
    const attempts = [
      () => this.state.done.push('late'),
      () => this.ctx.findTask(this.ctx.name).send.plain('sent'),
      () => void this._work('late'),
      () => this.ctx.publish('late'),
    ];
    for (const attempt of attempts) {
      try {
        attempt();
      } catch (error) {
        outside.seen.push(error.code);
      }
    }
  }
}

class Hasty extends Worker {
  static timeoutMs = 3000;
}

const story = storiesOf(Worker, Hasty);
const begun = () => keys.map(([label]) => label);
const CUT_OFF = Array(4).fill('OUTSIDE_TURN');

describe('effects', () => {
  const hire = (start, Class = Worker) => {
    keys = [];
    detour = undefined;
    return start(Class, 'worker');
  };

  story('run on the leader only, each under a key of its own', async ({ start }) => {
    const worker = await hire(start);
    await worker.call.inTurn(['a'], ['a']);
    expect(await worker.call.inTurn(['bad'])).to.deep.equal(['a', 'a', 503]);
    expect(begun()).to.deep.equal(['a', 'a', 'bad']);
    expect(new Set(keys.map(([, key]) => key)).size).to.equal(3);
  });

  for (const [fault, inflict] of [
    ['a takeover', takeOver],
    ['a restart of the whole cluster', (cluster) => outage(cluster)],
  ]) {
    story(`repeat only the one in flight after ${fault}`, async ({ cluster, start }) => {
      const worker = await hire(start);
      const reply = worker.call.inTurn(['a'], ['bad'], ['c', 5000], ['d']);
      await outside.saw('c');
      await inflict(cluster, worker);
      expect(await reply).to.deep.equal(['a', 503, 'c', 'd']);
      expect(begun()).to.deep.equal(['a', 'bad', 'c', 'c', 'd']);
      expect(keys[2]).to.deep.equal(keys[3]);
    });
  }

  story('keep their keys through a crash at each point of a turn', async ({ cluster, start }) => {
    const worker = await hire(start);
    await atEachCrashPoint(cluster, worker, (point) => worker.call.inTurn([point], [`${point}!`]));
    const { done } = await worker.readState();
    expect(done)
      .to.have.length(8)
      .and.deep.equal([...new Set(begun())]);
    expect(new Set(keys.map(String)).size).to.equal(8);
  });

  story('outlast many takeovers of one turn, while it gets further', async ({ cluster, start }) => {
    const worker = await hire(start);
    const labels = [...'abcdef'];
    const reply = worker.call.inTurn(...labels.map((label) => [label, 5000]));
    for (const label of labels) {
      await outside.saw(label);
      await takeOver(cluster, worker);
    }
    expect(await reply).to.deep.equal(labels);
  });

  for (const [how, expected] of [
    ['all', ['slow', 'fast']],
    ['race', 'fast'],
    ['any', 'fast'],
  ]) {
    story(`come out of Promise.${how} the same way when resumed`, async ({ cluster, start }) => {
      const worker = await hire(start);
      const jobs = [['slow', 300], ['fast', 100], ...(how === 'any' ? [['bad', 0]] : [])];
      const reply = worker.call.combine(how, ...jobs);
      await outside.saw(`after ${expected}`);
      await cluster.sleep(1000);
      await takeOver(cluster, worker);
      expect(await reply).to.deep.equal(expected);
      expect(begun().filter((label) => !label.startsWith('after'))).to.have.length(jobs.length);
    });
  }

  story('abort the loser of a race, and do not wait for it', async ({ start }) => {
    const worker = await hire(start);
    await worker.call.combine('race', ['slow', 60_000], ['fast', 100]);
    expect(outside.seen).to.include('abort slow').and.not.include('end slow');
  });

  story('interleave in nested helpers as they first did', async ({ cluster, start }) => {
    const worker = await hire(start);
    const reply = worker.call.inLanes();
    await outside.saw('b3');
    await takeOver(cluster, worker);
    expect(await reply).to.deep.equal(['a1', 'b1', 'a2', 'a3', 'b2', 'b3']);
    expect(begun()).to.deep.equal(['a1', 'b1', 'a2', 'b2', 'a3', 'b3', 'b3']);
  });

  story('leave a resumed turn its time and chance', async ({ cluster, start }) => {
    const worker = await hire(start);
    const reply = worker.call.draw();
    await outside.saw('two');
    await takeOver(cluster, worker);
    const drawn = await reply;
    expect(begun()).to.deep.equal(['one', drawn.join(), 'two', 'two']);
    expect(drawn[3] - drawn[0]).to.be.at.least(500);
  });

  story('are retried under one key, with a backoff that doubles', async ({ start }) => {
    const worker = await hire(start);
    expect(await worker.call.flaky(3, { retries: 3, backoffMs: 200 })).to.equal(4);
    const waits = keys.slice(1).map(([time], i) => Math.round(time - keys[i][0]));
    expect(waits).to.deep.equal([200, 400, 800]);
    expect(new Set(keys.map(([, key]) => key)).size).to.equal(1);
    keys = [];
    expect((await failureOf(worker.call.flaky(9, { retries: 1 }))).message).to.equal('failure 2');
    await refused(worker.call.flaky(0, { retry: 1 }), 'INVALID_ARGUMENT', /retries/);
  });

  story('work in a plain method that returns a promise', async ({ cluster, start }) => {
    const worker = await hire(start);
    expect(await worker.call.plain('a')).to.equal(1);
    const reply = worker.call.plain('b');
    await outside.saw('b');
    await takeOver(cluster, worker);
    expect(await reply).to.equal(2);
  });

  story('run to their end though nobody awaits them', async ({ cluster, start }) => {
    const worker = await hire(start);
    expect(await worker.call.unawaited('mail')).to.equal(1);
    await worker.call.unawaitedChain();
    expect(outside.seen).to.deep.equal(['mail', 'end mail', 'one', 'end one', 'two', 'end two']);
    const reply = worker.call.unawaitedBeside();
    await outside.saw('end quick');
    await cluster.sleep(500);
    await takeOver(cluster, worker);
    await reply;
    expect(begun().slice(3)).to.deep.equal(['slow', 'quick', 'slow']);
    expect((await worker.readState()).done).to.deep.equal(['returned', 'two']);
  });

  story('fail their turn if they fail and nobody awaits them', async ({ start }) => {
    const worker = await hire(start);
    expect(await failureOf(worker.call.unawaited('bad'))).to.be.instanceOf(RangeError);
    expect((await worker.readState()).done).to.deep.equal([]);
  });

  story('are not repeated by a handler that waits on a timer', async ({ cluster, start }) => {
    const worker = await hire(start);
    expect(await worker.call.napping(10)).to.equal(1);
    const reply = worker.call.napping(1000);
    await outside.saw('after', 2);
    await takeOver(cluster, worker);
    expect(await reply).to.equal(2);
    expect(begun()).to.deep.equal(['before', 'after', 'before', 'after', 'after']);
  });

  story('may not write state, use ctx or return what cannot be stored', async ({ start }) => {
    const worker = await hire(start);
    await refused(worker.call.writeInside(), 'OUTSIDE_TURN', /inside an effect/);
    await refused(worker.call.publishInside(), 'OUTSIDE_TURN');
    await refused(worker.call.giveResponse(), 'NOT_REPLICABLE', /effect "fetch".*Response/);
    expect((await worker.readState()).done).to.deep.equal([]);
  });

  story('fail a resumed turn that takes another path', async ({ cluster, start }) => {
    const worker = await hire(start);
    for (const [i, path] of ['other', 'end'].entries()) {
      detour = undefined;
      const reply = refused(worker.call.fickle(), 'REPLAY_DIVERGED', RegExp(`${path}.*"two"`));
      await outside.saw('two', i + 1);
      detour = path;
      await takeOver(cluster, worker);
      await reply;
    }
    expect(begun()).not.to.include('other');
    expect(await worker.call.inTurn(['next'])).to.deep.equal(['next']);
  });

  story('are aborted on a leader that is deposed', async ({ cluster, start }) => {
    const worker = await hire(start);
    const reply = worker.call.inTurn(['a', 20_000], ['b']);
    await outside.saw('a');
    const mend = await cluster.isolate(await cluster.leaderOf(worker));
    await outside.saw('a', 2);
    await mend();
    await outside.saw('abort a');
    expect(await reply).to.deep.equal(['a', 'b']);
    expect(begun()).to.deep.equal(['a', 'a', 'b']);
  });

  story('do not start on a leader that is cut off', async ({ cluster, start }) => {
    const worker = await hire(start);
    const reply = worker.call.inTurn(['a', 100], ['b']);
    await outside.saw('a');
    await cluster.isolate(await cluster.leaderOf(worker));
    await reply;
    await cluster.sleep(5000);
    await cluster.heal();
    expect(begun()).to.deep.equal(['a', 'a', 'b']);
  });

  describe('and long turns', () => {
    story(
      'hold up no send, no reader and no other agent',
      async ({ start }) => {
        const [worker, other] = [await hire(start), await start(Worker, 'other')];
        const reply = worker.call.inTurn(['think', 60_000]);
        await worker.send.plain('next');
        expect((await worker.readState()).done).to.deep.equal([]);
        await other.call.plain('elsewhere');
        expect(outside.seen).not.to.include('end think');
        expect(await reply).to.deep.equal(['think']);
      },
      { varyLimits: false },
    );

    story(
      'may take five minutes by default',
      async ({ start }) => {
        const worker = await hire(start);
        expect(await worker.call.inTurn(['think', 300_000])).to.deep.equal(['think']);
      },
      { strategies: ['passive'] },
    );

    story('are rolled back at their timeout, with their effects aborted', async ({ start }) => {
      const worker = await hire(start, Hasty);
      await refused(worker.call.inTurn(['a'], ['b', 4000]), 'HANDLER_TIMEOUT', /Hasty\.timeoutMs/);
      expect(outside.seen).to.include('abort b');
      expect(await worker.call.inTurn(['c', 2000])).to.deep.equal(['c']);
    });

    story('cannot touch a later turn once they have timed out', async ({ start }) => {
      const worker = await hire(start, Hasty);
      await refused(worker.call.overstay(4000), 'HANDLER_TIMEOUT');
      expect(await worker.call.inTurn(['next', 2500])).to.deep.equal(['next']);
      expect(outside.seen).to.deep.equal(['begun', 'next', ...CUT_OFF, 'end next']);
    });

    story(
      'are cut off from everything when they lose the lead',
      async ({ cluster, start }) => {
        const worker = await hire(start);
        const reply = worker.call.overstay(20_000);
        await outside.saw('begun');
        const leader = await cluster.leaderOf(worker);
        await worker.setLeaderAt(cluster.servers.find((id) => id !== leader));
        await reply;
        await cluster.settled();
        expect(outside.seen.filter((what) => what === 'OUTSIDE_TURN')).to.deep.equal(CUT_OFF);
        expect((await worker.readState()).done).to.deep.equal(['early', 'late', 'sent']);
      },
      { strategies: ['passive'] },
    );
  });
});
