import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { atEachCrashPoint, outage, outside, storiesOf, takeOver } from '../story.js';

class Peer extends TaskShell {
  state = { got: [], farewell: undefined };

  async onStart(input) {
    if (input?.greet) await this._peer(input.greet).call.note('hello');
    this.state.farewell = input?.farewell;
  }
  onTerminate() {
    for (const name of this.state.farewell ?? []) this._peer(name).send.note('bye');
  }

  _peer(name) {
    return this.ctx.findTask(name);
  }
  _pause(ms) {
    return this.ctx.effect('pause', () => {
      outside.seen.push(`${this.ctx.name} pauses`);
      return outside.sleep(ms);
    });
  }

  note(item) {
    return this.state.got.push(item);
  }
  async noteSlowly(item, ms) {
    await this._pause(ms);
    this.note(item);
    return this.ctx.name;
  }
  fail() {
    throw Object.assign(new RangeError('no'), { detail: 7 });
  }
  tell(name, ...items) {
    for (const item of items) this._peer(name).send.note(item);
  }
  tellThenFail(name) {
    this.tell(name, 'never');
    this.fail();
  }
  async ask(name, handler, ...args) {
    const reply = await this._peer(name).call[handler](...args);
    this.note(reply);
    return reply;
  }
  async askWith(options, name, handler, ...args) {
    return this._peer(name)
      .with(options)
      .call[handler](...args);
  }
  async askLater(ms, ...question) {
    await this._pause(ms);
    return this.ask(...question);
  }
  async askEarly(name, ms) {
    const call = this._peer(name).call.note('early');
    if (ms) await this._pause(ms);
    return call;
  }
  fateOf(handler, ...args) {
    return this[handler](...args).catch(({ code, outcome }) => ({ code, outcome }));
  }
  async leave(how, name, ...question) {
    const call = this._peer(name).call.askLater(...question);
    if (how === 'race') await Promise.race([call, this._pause(100)]);
    await this._pause(5000);
  }
  async abandonThenAsk(name) {
    await this._pause(3000);
    void this._peer(name).call.note('abandoned');
    return this.ask(name, 'note', 'awaited');
  }
  async askAround(name, ms) {
    const first = await this._peer(name).call.note('first');
    await this._pause(ms);
    return [first, await this._peer(name).call.note('second')];
  }
  async mix(name) {
    this.tell(name, 'send');
    await this._peer(name).call.note('call');
  }
  unawaited(name) {
    void this._peer(name).call.note('call');
    this.tell(name, 'send');
  }
  async race(...runners) {
    const calls = runners.map(([name, ms]) => this._peer(name).call.noteSlowly('ran', ms));
    const winner = await Promise.race(calls);
    await this._pause(2000);
    this.note(winner);
    return winner;
  }
  askSoon(...question) {
    this.ctx.after(100, 'ask', ...question);
  }
  async spawn(name, input, ms = 0) {
    const child = await this.ctx.startTask(Peer, name, { input });
    await this._pause(ms);
    return child.call.note('born');
  }
  spawnUnawaited(name) {
    void this.ctx.startTask('Peer', name);
    this.tell(name, 'born');
  }
}

const story = storiesOf(Peer);
const peers = (start, names) => Promise.all([...names].map((name) => start(Peer, name)));
const got = async (peer) => (await peer.readState()).got;
const upTo = (length) => Array.from({ length }, (_, i) => i);

describe('sends between agents', () => {
  story('arrive once and in order, wherever either leader crashes', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    let next = 0;
    for (const victim of [a, b]) {
      await atEachCrashPoint(cluster, victim, () => a.call.tell('b', next++, next++, next++));
    }
    expect(await got(b)).to.deep.equal(upTo(24));
  });

  story(
    'wait in the outbox through a restart of the cluster',
    async ({ cluster, start }) => {
      const [a, b] = await peers(start, 'ab');
      await b.suspend();
      await a.call.tell('b', ...upTo(10));
      await cluster.until(async () => (await a.status()).outbox === 7);
      await outage(cluster);
      await b.resume();
      await cluster.settled();
      expect(await got(b)).to.deep.equal(upTo(10));
    },
    { limits: { mailboxMessages: 3 } },
  );

  story('never leave a turn that throws', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    await failureOf(a.call.tellThenFail('b'));
    await a.call.tell('b', 'later');
    await cluster.settled();
    expect(await got(b)).to.deep.equal(['later']);
  });

  story("leave after their own turn's calls, and before the next", async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    await Promise.all([a.call.mix('b'), a.call.mix('b')]);
    await a.call.tell('a', 'self');
    await cluster.settled();
    expect(await got(b)).to.deep.equal(['call', 'send', 'call', 'send']);
    expect(await got(a)).to.deep.equal(['self']);
  });

  story(
    'fail their turn once the outbox is full',
    async ({ start }) => {
      const [a] = await peers(start, 'ab');
      await refused(a.call.tell('b', 1, 2, 3), 'LIMIT_EXCEEDED', /undelivered sends/);
    },
    { limits: { outboxMessages: 2 } },
  );

  story(
    'are all delivered before a terminated agent goes',
    async ({ cluster, start }) => {
      const b = await start(Peer, 'b');
      const a = await start(Peer, 'a', { input: { farewell: ['b', 'a', 'nobody'] } });
      await b.suspend();
      await a.call.tell('b', ...upTo(6));
      const ended = a.terminate();
      await cluster.sleep(1000);
      await takeOver(cluster, a);
      await b.resume();
      await ended;
      await cluster.settled();
      expect(await got(b)).to.deep.equal([...upTo(6), 'bye']);
    },
    { limits: { mailboxMessages: 3 } },
  );

  story('do not keep two agents that end together waiting', async ({ client, start }) => {
    const a = await start(Peer, 'a', { input: { farewell: ['b'] } });
    const b = await start(Peer, 'b', { input: { farewell: ['a'] } });
    await Promise.all([a.terminate(), b.terminate()]);
    expect(await client.listTasks()).to.deep.equal([]);
  });

  story('tell a new agent from an old one of the same name', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    await a.call.tell('b', 1);
    await a.terminate();
    await (await start(Peer, 'a')).call.tell('b', 2);
    await cluster.settled();
    expect(await got(b)).to.deep.equal([1, 2]);
    await b.terminate();
    await start(Peer, 'b');
    expect(await a.call.ask('b', 'note', 3)).to.equal(1);
  });
});

describe('calls between agents', () => {
  story('bring back replies and errors', async ({ start }) => {
    const [a] = await peers(start, 'abc');
    expect(await a.call.ask('b', 'ask', 'c', 'note', 'x')).to.equal(1);
    const error = await failureOf(a.call.ask('b', 'fail'));
    expect(error).to.be.instanceOf(RangeError).and.include({ detail: 7 });
    await refused(a.call.ask('b', 'nte'), 'UNKNOWN_HANDLER', /"note"/);
    await refused(a.call.ask('nobody', 'note'), 'UNKNOWN_AGENT');
  });

  story('are made once, wherever either leader crashes', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    let next = 0;
    for (const victim of [a, b]) {
      await atEachCrashPoint(cluster, victim, () => a.call.ask('b', 'note', next++));
    }
    expect(await got(b)).to.deep.equal(upTo(8));
    expect(await got(a)).to.deep.equal(upTo(9).slice(1));
  });

  story('are not repeated by a turn that is resumed from disk', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    const reply = a.call.askAround('b', 5000);
    await outside.saw('a pauses');
    await outage(cluster);
    expect(await reply).to.deep.equal([1, 2]);
    expect(await got(b)).to.deep.equal(['first', 'second']);
  });

  story("give the caller's new leader the reply to one in flight", async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    const reply = a.call.ask('b', 'noteSlowly', 'once', 5000);
    await outside.saw('b pauses');
    await takeOver(cluster, a);
    expect(await reply).to.equal('b');
    expect(await got(b)).to.deep.equal(['once']);
  });

  story('have one winner of a race, and the losers run once', async ({ cluster, start }) => {
    const [a, ...others] = await peers(start, 'abcd');
    const reply = a.call.race(['b', 1000], ['c', 100], ['d', 20_000]);
    await outside.saw('a pauses');
    await cluster.sleep(1500);
    await takeOver(cluster, a);
    expect(await reply).to.equal('c');
    await cluster.settled();
    for (const other of others) expect(await got(other)).to.deep.equal(['ran']);
    expect(await a.deadLetters()).to.deep.equal([]);
  });

  story('are delivered though nobody awaits them', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    await a.call.unawaited('b');
    await takeOver(cluster, a);
    await cluster.settled();
    expect(await got(b)).to.deep.equal(['call', 'send']);
  });

  story('take a timeout and an idempotency key', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    const late = a.call.askWith({ timeoutMs: 500 }, 'b', 'noteSlowly', 'late', 2000);
    expect((await refused(late, 'TIMEOUT')).outcome).to.equal('unknown');
    const keyed = () => a.call.askWith({ idempotencyKey: 'k' }, 'b', 'note', 'keyed');
    expect([await keyed(), await keyed()]).to.deep.equal([2, 2]);
    await cluster.settled();
    expect(await got(b)).to.deep.equal(['late', 'keyed']);
  });

  story('fail in a cycle, which they name', async ({ cluster, start }) => {
    const [a] = await peers(start, 'abc');
    await refused(a.call.ask('a', 'note'), 'CALL_CYCLE', /: a -> a\./);
    const round = a.call.ask('b', 'ask', 'c', 'ask', 'b', 'note');
    await refused(round, 'CALL_CYCLE', /: b -> c -> b\./);
    await a.call.askSoon('b', 'ask', 'a', 'note');
    const { error } = await cluster.until(async () => (await a.deadLetters())[0]);
    expect(error.message).to.match(/: a -> b -> a\./);
  });

  for (const names of ['ab', 'cab']) {
    story(`break a deadlock of ${names.length} turns that began apart`, async ({ start }) => {
      const ring = await peers(start, names);
      const results = await Promise.allSettled(
        ring.map((peer, i) => peer.call.askLater(500, names[(i + 1) % names.length], 'note', 0)),
      );
      const failures = results.filter(({ reason }) => reason).map(({ reason }) => reason);
      expect(failures).to.have.length(1);
      expect(failures[0].code).to.equal('CALL_CYCLE');
      expect(failures[0].message.split(' -> ')).to.have.length(names.length + 1);
    });
  }

  story('find a deadlock again after a takeover', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    const both = [a.call.askLater(100, 'b', 'note', 0), b.call.askLater(3000, 'a', 'note', 0)];
    const results = Promise.allSettled(both);
    await cluster.sleep(1000);
    await outage(cluster);
    expect((await results).map(({ reason }) => reason?.code)).to.have.members([
      undefined,
      'CALL_CYCLE',
    ]);
  });

  story('see no cycle through a caller that has timed out', async ({ cluster, start }) => {
    const [a, b] = await peers(start, 'ab');
    const question = [2000, 'a', 'note', 'back'];
    await refused(a.call.askWith({ timeoutMs: 100 }, 'b', 'askLater', ...question), 'TIMEOUT');
    await cluster.until(async () => (await got(b)).length > 0);
    expect(await got(a)).to.deep.equal(['back']);
  });

  for (const how of ['race', 'ignore']) {
    story(`see no cycle through a caller that went on (${how})`, async ({ cluster, start }) => {
      const [a, b] = await peers(start, 'ab');
      await a.call.leave(how, 'b', 1000, 'a', 'note', 'back');
      await cluster.until(async () => (await got(b)).length > 0);
      expect(await got(a)).to.deep.equal(['back']);
    });
  }

  story(
    'lose only the awaited call to a deadlock',
    async ({ cluster, start }) => {
      const [a, b] = await peers(start, 'ab');
      const results = await Promise.allSettled([
        a.call.abandonThenAsk('b'),
        b.call.abandonThenAsk('a'),
      ]);
      expect(results.map(({ reason }) => reason?.code)).to.include('CALL_CYCLE');
      await cluster.settled();
      for (const peer of [a, b]) expect(await got(peer)).to.include('abandoned');
    },
    { varyLimits: false },
  );

  story(
    'break a deadlock whose calls do not fit the window',
    async ({ start }) => {
      const [a, b] = await peers(start, 'ab');
      const results = await Promise.allSettled([
        a.call.abandonThenAsk('b'),
        b.call.abandonThenAsk('a'),
      ]);
      expect(results.map(({ reason }) => reason?.code)).to.include('CALL_CYCLE');
    },
    { limits: { windowMessages: 1 } },
  );

  story(
    'find a cycle through a full mailbox',
    async ({ start }) => {
      const [a] = await peers(start, 'ab');
      await refused(a.call.ask('b', 'ask', 'a', 'note'), 'CALL_CYCLE', /: a -> b -> a\./);
    },
    { limits: { mailboxMessages: 1 } },
  );

  for (const takeover of [false, true]) {
    story(
      `find a cycle behind their own sends${takeover ? ', in a resumed turn' : ''}`,
      async ({ cluster, start }) => {
        const [a, b] = await peers(start, 'ab');
        const round = a.call.askLater(1000, 'b', 'fateOf', 'askEarly', 'a', takeover ? 3000 : 0);
        await outside.saw('a pauses');
        await b.call.tell('a', ...upTo(30));
        if (takeover) {
          await outside.saw('b pauses');
          await cluster.sleep(500);
          await takeOver(cluster, b);
        }
        const outcome = takeover ? 'unknown' : 'not-handled';
        expect(await round).to.include({ code: 'CALL_CYCLE', outcome });
        await cluster.until(async () => (await got(a)).length > 30);
        expect((await got(a)).slice(1, 31)).to.deep.equal(upTo(30));
      },
      { limits: { mailboxMessages: 4, windowMessages: 4 } },
    );
  }

  for (const timeoutMs of [1, 15]) {
    story(
      `never run if they close a cycle and have ${timeoutMs} ms`,
      async ({ cluster, start }) => {
        const [a] = await peers(start, 'ab');
        const error = await a.call.askWith(
          {},
          'b',
          'fateOf',
          'askWith',
          { timeoutMs },
          'a',
          'note',
          0,
        );
        expect(error.outcome).to.equal('not-handled');
        await cluster.settled();
        expect(await got(a)).to.deep.equal([]);
      },
    );
  }

  story('are taken back if they close a cycle once awaited', async ({ cluster, start }) => {
    const [a] = await peers(start, 'ab');
    const fate = await a.call.askWith({}, 'b', 'fateOf', 'askEarly', 'a', 1900);
    expect(fate).to.deep.equal({ code: 'CALL_CYCLE', outcome: 'not-handled' });
    await cluster.settled();
    expect(await got(a)).to.deep.equal([]);
  });

  story('close no cycle if nobody awaits them', async ({ cluster, start }) => {
    const [a] = await peers(start, 'ab');
    await a.call.askWith({}, 'b', 'unawaited', 'a');
    await cluster.settled();
    expect(await got(a)).to.deep.equal(['call', 'send']);
  });

  story('see no cycle where many wait for one slow agent', async ({ start }) => {
    const [a, b] = await peers(start, 'abc');
    await Promise.all([
      b.call.ask('c', 'noteSlowly', 0, 3000),
      a.call.askLater(100, 'b', 'ask', 'c', 'note', 1),
    ]);
    expect(await got(a)).to.deep.equal([2]);
  });
});

describe('ctx.startTask', () => {
  story('starts a child once, through a takeover', async ({ cluster, client, start }) => {
    const [a, b] = await peers(start, 'ab');
    const reply = a.call.spawn('child', { greet: 'b' }, 3000);
    await outside.saw('a pauses');
    await takeOver(cluster, a);
    expect(await reply).to.equal(1);
    expect(await got(b)).to.deep.equal(['hello']);
    expect(await got(client.findTask('child'))).to.deep.equal(['born']);
  });

  story('starts it before the sends leave, awaited or not', async ({ cluster, client, start }) => {
    await (await start(Peer, 'a')).call.spawnUnawaited('child');
    await cluster.settled();
    expect(await got(client.findTask('child'))).to.deep.equal(['born']);
  });

  story("fails if the child's onStart calls its parent", async ({ cluster, client, start }) => {
    const a = await start(Peer, 'a');
    await refused(a.call.spawn('child', { greet: 'a' }), 'CALL_CYCLE', /child -> a -> child/);
    await cluster.until(async () => (await client.listTasks()).length === 1);
  });
});
