import { getRequestListener } from '@hono/node-server';
import { expect } from 'chai';
import express from 'express';
import { Hono } from 'hono';
import { connect } from 'darx/browser';
import { gateway, toNodeHandler } from 'darx/gateway';
import { failureOf, refused } from '../support/failure.js';
import { until } from '../support/until.js';
import type { Room } from './agents.js';
import { byUser, listen, stage } from './support.js';

describe('a page behind a gateway', () => {
  const s = stage();
  const numbers = (count: number) => Array.from({ length: count }, (_, i) => String(i));

  const mounts = {
    'node:http': (handle) => toNodeHandler(handle),
    Express: (handle) => express().use('/darx', toNodeHandler(handle)),
    'Express with a body parser': (handle) =>
      express().use(express.json()).use('/darx', toNodeHandler(handle)),
    Hono: (handle) =>
      getRequestListener(new Hono().all('/darx/*', (c) => handle(c.req.raw)).fetch, {
        overrideGlobalObjects: false,
      }),
  };
  for (const [name, mount] of Object.entries(mounts)) {
    it(`calls, follows and leaves in ${name}`, async () => {
      // Unless the stream's end is noticed, the last calls find no room.
      const options = { basePath: '/darx', authorize: byUser, limits: { requests: 2 } };
      const { url, close } = await listen(mount(gateway(s.cluster.client, options)));
      s.defer(close);
      for (const line of ['one', 'two', 'three']) {
        const { room, client } = s.page(url, 'alice');
        const mirror = await room.mirror();
        await room.call.say(line);
        await until(() => mirror.state.lines.at(-1) === line);
        client.close();
      }
      await refused(s.page(url).room.call.say('no'), 'FORBIDDEN');
    });
  }

  it('keeps the types of values', async () => {
    const { room } = s.page((await s.site()).url, 'alice');
    const value = new Map<unknown, unknown>([
      [1n, new Set([new Date(5)])],
      ['ü😀', [Uint8Array.from(numbers(20_000), Number), undefined, NaN]],
    ]);
    expect(await room.call.keep(value)).to.deep.equal(value);
    expect(await room.call.keep(undefined)).to.equal(undefined);
    await refused(room.call.keep({ f() {} }), 'NOT_REPLICABLE');
  });

  it('refuses an argument whose contents JSON would lose', async () => {
    const { room, wire } = s.page((await s.site()).url, 'alice');
    const unfit = [
      new ArrayBuffer(4),
      new Blob(['x']),
      new URL('https://a.example'),
      new Error('x'),
    ];
    for (const value of [...unfit, new DataView(new ArrayBuffer(4))]) {
      const why = new RegExp(`arguments of Room/.*keep: ${value.constructor.name} is not`);
      await refused(room.call.keep({ files: [value] }), 'NOT_REPLICABLE', why);
    }
    expect(wire.sent).to.deep.equal([]);
  });

  it('keeps its order and runs each message once, though requests and answers are lost', async () => {
    const [one, other] = [await s.site(), await s.site({}, await s.cluster.connect())];
    let requests = 0;
    const { room } = s.page(one.url, 'alice', async (url, init) => {
      const fate = requests++ % 4;
      if (fate === 0) return new Response('Bad gateway', { status: 502 });
      const response = await fetch(fate === 1 ? url : `${url}`.replace(one.url, other.url), init);
      if (fate === 3) return response;
      await response.text();
      throw new TypeError('Failed to fetch');
    });
    const lines = numbers(100);
    const answers = lines.map((line, i) => (i % 3 ? room.call.say(line) : room.send.say(line)));
    expect(await Promise.all(answers)).to.deep.equal(
      lines.map((_, i) => (i % 3 ? i + 1 : undefined)),
    );
    expect((await s.room.readState()).lines).to.deep.equal(lines);
  });

  it('keeps its order though authorize answers in another', async () => {
    const asked: (() => void)[] = [];
    const authorize = () =>
      new Promise<true>((resolve) => {
        if (asked.unshift(() => resolve(true)) === 3) for (const allow of asked) allow();
      });
    const { room } = s.page((await s.site({ authorize })).url);
    expect(await Promise.all(numbers(3).map(room.call.say))).to.deep.equal([1, 2, 3]);
  });

  it('lets readers, sends and signals go on beside a call that waits', async () => {
    const { room, wire } = s.page((await s.site()).url, 'alice');
    const call = room.call.dictate();
    await until(() => wire.sent.length > 0);
    expect(await room.call.count()).to.equal(0);
    await room.send.say('after');
    await Promise.all([room.signal('word', 'a'), room.signal('word', 'b'), room.signal('word')]);
    expect(await call).to.equal('a b');
    await room.call.say('last');
    expect((await s.room.readState()).lines).to.deep.equal(['a b', 'after', 'last']);
  });

  it('says what became of a message that it gave up on', async () => {
    const { room, client, wire } = s.page((await s.site()).url, 'alice');
    const stop = new AbortController();
    const never = room.with({ signal: stop.signal }).call.say('never');
    stop.abort();
    expect((await refused(never, 'ABORTED')).outcome).to.equal('not-handled');
    const late = await refused(room.with({ timeoutMs: 20 }).call.dictate(), 'TIMEOUT');
    expect(late.outcome).to.equal('unknown');
    expect(JSON.stringify(wire.sent)).not.to.include('never');
    const open = room.call.dictate();
    client.close();
    await refused(open, 'CLOSED');
    await refused(room.mirror(), 'CLOSED');
  });

  it('does not repeat a message after its device has slept for longer than its key is kept', async () => {
    const { now } = Date;
    s.defer(() => (Date.now = now));
    let requests = 0;
    const lose = async (): Promise<Response> => {
      requests++;
      Date.now = () => now() + 600_000;
      throw new TypeError('Failed to fetch');
    };
    const room = connect('/darx', { fetch: lose }).task<Room>('Room', s.key);
    const error = await refused(room.with({ timeoutMs: 3_600_000 }).call.say('x'), 'UNAVAILABLE');
    expect([error.outcome, requests]).to.deep.equal(['unknown', 1]);
  });

  it('follows all on one stream, through a lost connection, a restart and a takeover', async () => {
    const first = await s.cluster.connect();
    const site = await s.site({}, first);
    const { room, wire } = s.page(site.url, 'alice');
    const other = s.page(site.url, 'alice').client.task<Room>('Room', `${s.key}-job`);
    const events: unknown[] = [];
    const counts: number[] = [];
    await room.subscribe((event, serial) => events.push([serial, event]));
    const mirror = await room.mirror({ onChange: () => counts.push(mirror.state.lines.length) });
    const job = await other.begin.dictate();
    const parts: unknown[] = [];
    const reading = (async () => {
      for await (const part of job.output()) parts.push(part);
    })();
    const result = job.result();
    expect(wire.streams).to.equal(1);

    const faults = [
      () => site.server.closeAllConnections(),
      async () => {
        await first.close();
        site.handle = gateway(await s.cluster.connect(), { authorize: byUser });
      },
      async () => {
        const fallen = await s.cluster.crashLeaderOf(s.room);
        s.defer(() => s.cluster.restart(fallen));
      },
    ];
    const said: string[] = [];
    const speak = () => {
      const word = `w${said.push(`w${said.length + 1}`)}`;
      return Promise.all([room.call.say(word), other.signal('word', word)]);
    };
    for (const fault of faults) {
      await speak();
      await Promise.all([speak(), fault(), speak()]);
    }
    await other.signal('word');
    await reading;
    await mirror.sync();
    await until(() => events.length >= said.length);
    expect(await result).to.equal(said.join(' '));
    expect(parts).to.deep.equal(said.map((value, i) => ({ serial: i + 1, value })));
    expect(events).to.deep.equal(said.map((word, i) => [i + 1, word]));
    expect(mirror.state).to.deep.equal({ lines: said });
    expect(counts).to.deep.equal([...new Set(counts)].sort((a, b) => a - b));
  });

  it('attaches to a job after a reload, and cancels it', async () => {
    const { url } = await s.site();
    const { id } = await s.page(url, 'alice').room.begin.dictate();
    const { room } = s.page(url, 'alice');
    const job = room.job(id);
    await Promise.all([room.signal('word', 'a'), room.signal('word', 'b')]);
    for await (const part of job.output({ after: 1 })) {
      expect(part).to.deep.equal({ serial: 2, value: 'b' });
      await job.cancel();
    }
    await refused(job.result(), 'CANCELLED');
    expect(await job.status()).to.include({ state: 'cancelled', caller: 'alice' });
    await refused(room.job('none').result(), 'UNKNOWN_JOB');
  });

  it('drops its watch when it leaves the output of a quiet job', async () => {
    const { room, wire } = s.page((await s.site()).url, 'alice');
    const parts = (await room.begin.dictate()).output()[Symbol.asyncIterator]();
    const next = parts.next();
    await until(() => wire.streams === 1);
    await parts.return!();
    expect(await next).to.include({ done: true });
    await until(() => wire.streams === 0);
  });

  it('lets no signal pass the cancel before it', async () => {
    const { room } = s.page((await s.site()).url, 'alice');
    const job = await room.begin.dictate();
    await Promise.all([job.cancel(), room.signal('word')]);
    await refused(job.result(), 'CANCELLED');
  });

  it('follows a job beside over a thousand others, and holds up none of them', async () => {
    const { url } = await s.site({ limits: { subscriptions: 1100 } });
    const crowd = s.page(url, 'alice');
    const job = await crowd.room.begin.dictate();
    const firsts = numbers(1100).map((i) =>
      job.output({ after: +i })[Symbol.asyncIterator]().next(),
    );
    void Promise.allSettled(firsts);
    await until(() => crowd.wire.received.split('data:').length > 1100);
    const { room } = s.page(url, 'alice');
    expect(await room.job(job.id).status()).to.include({ state: 'waiting' });
    await Promise.all([room.signal('word', 'a'), room.signal('word', 'b')]);
    expect((await firsts[1]!).value).to.deep.equal({ serial: 2, value: 'b' });
  });

  it('runs a message once that ends its agent, though its answer is lost', async () => {
    let requests = 0;
    const { room } = s.page((await s.site()).url, 'alice', async (url, init) => {
      const response = await fetch(url, init);
      if (requests++ > 0) return response;
      await response.text();
      await s.room.call.say('another life');
      throw new TypeError('Failed to fetch');
    });
    expect(await room.call.leave()).to.equal(0);
    expect(await room.call.count()).to.equal(1);
  });

  it('gets changes and not whole states, also when it comes back', async () => {
    const site = await s.site();
    await s.room.call.say('long'.repeat(1000));
    let offline: Promise<unknown> = Promise.resolve();
    const { room, wire } = s.page(site.url, 'alice', async (url, init) => {
      await offline;
      return fetch(url, init);
    });
    const mirror = await room.mirror();
    const { getSnapshot } = mirror;
    const first = getSnapshot();
    wire.received = '';
    await mirror.sync();
    expect(getSnapshot()).to.equal(first);
    await s.room.call.say('seen');
    await until(() => mirror.state.lines.length === 2);
    site.server.closeAllConnections();
    offline = s.room.call.say('missed');
    await until(() => mirror.state.lines.length === 3);
    site.handle = gateway(s.cluster.client, { authorize: byUser });
    await mirror.sync();
    expect(wire.received).to.include('missed').and.not.include('long');
    expect(first.lines).to.have.length(1);
    expect(() => mirror.state.lines.push('x')).to.throw(TypeError);
  });

  it('shares one mirror with all other pages of its gateway', async () => {
    const client = await s.cluster.connect();
    const prototype = Object.getPrototypeOf(s.room);
    const { mirror } = prototype;
    let opened = 0;
    prototype.mirror = function (...args: unknown[]) {
      opened++;
      return mirror.apply(this, args);
    };
    s.defer(() => (prototype.mirror = mirror));
    const { url } = await s.site({}, client);
    const mirrors = await Promise.all(numbers(5).map((user) => s.page(url, user).room.mirror()));
    await s.room.call.say('all');
    await until(() => mirrors.every(({ state }) => state.lines[0] === 'all'));
    expect(opened).to.equal(1);
  });

  it('is told that its agent has ended, and does not take a later one for it', async () => {
    const site = await s.site();
    let offline: Promise<unknown> = Promise.resolve();
    const away = s.page(site.url, 'alice', async (url, init) => {
      await offline;
      return fetch(url, init);
    });
    const ends: string[] = [];
    const events: unknown[] = [];
    const onError = ({ code }) => ends.push(code);
    await s.page((await s.site()).url, 'bob').room.mirror({ onError });
    await away.room.subscribe((event) => events.push(event), { onError });
    const old = await away.room.mirror({ onError });
    site.server.closeAllConnections();
    offline = s.room.terminate().then(() => s.room.call.say('another life'));
    await until(() => ends.length === 3 || old.state.lines.length > 0);
    expect([ends, events]).to.deep.equal([Array(3).fill('UNKNOWN_AGENT'), []]);
    expect((await away.room.mirror()).state.lines).to.deep.equal(['another life']);
    await refused(away.client.findTask('Room/nobody').mirror(), 'UNKNOWN_AGENT');
  });

  it('lets a slow listener hold up nothing else, and gives it every event', async () => {
    const { room } = s.page((await s.site()).url, 'alice');
    let release!: () => void;
    const gate = new Promise<void>((resolve) => (release = resolve));
    const serials: number[] = [];
    await room.subscribe((_, serial) => gate.then(() => serials.push(serial)));
    const mirror = await room.mirror();
    await room.call.shout(2500, 1);
    await room.call.say('beside');
    await until(() => mirror.state.lines.length === 1);
    release();
    await until(() => serials.length >= 2501);
    expect(serials).to.deep.equal(numbers(2501).map((_, i) => i + 1));
  });

  it('ends a subscription whose listener throws', async () => {
    const { room, wire } = s.page((await s.site()).url, 'alice');
    const ended = new Promise(
      (_, onError) => void room.subscribe(() => expect.fail('no'), { after: 0, onError }),
    );
    await room.call.say('x');
    await refused(ended, 'ABORTED', /threw: no/);
    await until(() => wire.streams === 0);
  });

  it('names what is wrong with its input', async () => {
    const { url } = await s.site({ basePath: '/darx' });
    const { client, room } = s.page(url, 'alice');
    await refused(() => client.task('Room/a', 'b'), 'INVALID_ARGUMENT', /no "\/"/);
    await refused(() => client.task('Room', undefined!), 'INVALID_ARGUMENT', /key/);
    await refused(() => room.with({ timeout: 1 } as never), 'INVALID_ARGUMENT', /timeoutMs/);
    await refused(
      room.subscribe(() => {}, { after: -1 }),
      'INVALID_ARGUMENT',
      /after/,
    );
    const long = client.task<Room>('Room', 'k'.repeat(300));
    await refused(long.call.count(), 'INVALID_ARGUMENT', /255 bytes/);
    await refused(
      connect(`${url}/else`).task('Room', 'a').mirror(),
      'INVALID_ARGUMENT',
      /basePath/,
    );
    const stranger = await listen((_, response) => response.end('<html>'));
    s.defer(stranger.close);
    const error = await failureOf(connect(stranger.url).task<Room>('Room', 'a').call.count());
    expect(error.message).to.include('other than a darx gateway');
  });
});
