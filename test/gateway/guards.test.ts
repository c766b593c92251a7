import { expect } from 'chai';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'darx/browser';
import { gateway, type Access } from 'darx/gateway';
import { failureOf, refused } from '../support/failure.js';
import { until } from '../support/until.js';
import type { Room } from './agents.js';
import { byUser, expectStatus, post, stage, type Options } from './support.js';

describe("a gateway's guards", () => {
  const s = stage();
  const target = () => ({ name: `Room/${s.key}`, start: true });
  const call = (handler: string, ...args: unknown[]) => ({
    ...target(),
    action: 'call',
    handler,
    args,
    key: String(Math.random()),
  });
  const isAbsent = () =>
    refused(s.cluster.client.findTask(s.room.name).readState(), 'UNKNOWN_AGENT');

  /** Every action, on a job that need not exist. */
  const actionsOf = (room: ReturnType<typeof s.page>['room']) => [
    room.call.say('x'),
    room.send.say('x'),
    room.begin.say('x'),
    room.signal('word'),
    room.job('j').status(),
    room.job('j').cancel(),
    room.subscribe(() => {}),
    room.mirror(),
    room.job('j').result(),
    room.job('j').output()[Symbol.asyncIterator]().next(),
  ];

  it('ask authorize about every action, and start no agent for one that it refuses', async () => {
    const asked: Access[] = [];
    const { url } = await s.site({ authorize: (access) => void asked.push(access) });
    const errors = await Promise.all(
      actionsOf(s.page(url, 'alice').room).map((action) => refused(action, 'FORBIDDEN')),
    );
    expect(errors[0].outcome).to.equal('not-handled');
    expect(asked.map(({ action, handler = '' }) => `${action} ${handler}`.trim())).to.have.members([
      ...['call say', 'send say', 'begin say', 'signal word', 'job', 'cancel'],
      ...['subscribe', 'mirror', 'job', 'job'],
    ]);
    for (const access of asked) {
      expect(access).to.include({ name: `Room/${s.key}`, type: 'Room', key: s.key });
      expect(access.request.headers.get('user')).to.equal('alice');
    }
    await isAbsent();
  });

  it('refuse unless authorize plainly allows', async () => {
    const unsure = [
      () => Promise.reject(new Error('No database at 10.1.2.3')),
      () => 'alice',
      () => new Response(null, { status: 401 }),
      () => ({ caller: 'alice', veiw: () => ({}) }),
      () => ({ caller: '' }),
    ];
    for (const authorize of [undefined, ...unsure] as Options['authorize'][]) {
      const { url, errors } = await s.site({ authorize });
      const { room, wire } = s.page(url, 'alice');
      await refused(room.mirror(), 'FORBIDDEN');
      expect(errors).to.have.length(authorize ? 1 : 0);
      expect(wire.received).not.to.include('10.1.2.3');
    }
    await isAbsent();
  });

  it('ask again on a long stream, which gets the new view, outlives a token and ends at a refusal', async () => {
    let [valid, shown] = ['first', 2];
    const { url } = await s.site({
      limits: { reauthorizeMs: 20 },
      authorize: ({ request }) => {
        const count = shown;
        const view = ({ lines }) => lines.slice(0, count);
        return request.headers.get('user') === valid && { caller: 'alice', view };
      },
    });
    await Promise.all([s.room.call.say('a'), s.room.call.say('b')]);
    const { room, headers, wire } = s.page(url, 'first');
    const ends: string[] = [];
    const onError = ({ code }) => ends.push(code);
    const mirror = await room.mirror<string[]>({ onError });
    await room.subscribe(() => {}, { onError });
    const result = refused((await room.begin.dictate()).result(), 'FORBIDDEN');
    shown = 1;
    await until(() => mirror.state.length === 1);
    headers.user = valid = 'second';
    shown = 2;
    await until(() => mirror.state.length === 2);
    expect(ends).to.deep.equal([]);
    valid = 'nobody';
    await result;
    await until(() => ends.length === 2 && wire.streams === 0);
    expect(ends).to.deep.equal(['FORBIDDEN', 'FORBIDDEN']);
  });

  it('end a stream about which authorize no longer answers', async () => {
    let asked = 0;
    const authorize = () => asked++ === 0 || new Promise<never>(() => {});
    const { url } = await s.site({ authorize, limits: { reauthorizeMs: 20 } });
    const response = await fetch(post(url, 'events', [{ ...target(), action: 'subscribe' }]));
    await response.text();
    expect(asked).to.equal(2);
  });

  it('let only authorize say who calls', async () => {
    const { url } = await s.site();
    expect(await s.page(url, 'alice').room.call.whoAmI()).to.equal('alice');
    const claim = { ...call('whoAmI'), caller: 'admin', extras: { caller: 'admin' } };
    const response = await fetch(post(url, 'messages', [claim], { caller: 'admin' }));
    expect(await response.text()).to.include('"result":"alice"');
    const open = await s.site({ authorize: () => true });
    expect(await (await fetch(post(open.url, 'messages', [claim]))).text()).not.to.include('admin');
  });

  it('send nothing of what a view hides, not even that it has changed', async () => {
    const { url } = await s.site({
      authorize: ({ request }) => {
        const user = request.headers.get('user')!;
        return { view: ({ lines }) => lines.filter((line) => line.startsWith(user)) };
      },
    });
    const [alice, bob] = [s.page(url, 'alice'), s.page(url, 'bob')];
    const mirrors = await Promise.all([alice.room.mirror<string[]>(), bob.room.mirror<string[]>()]);
    await s.room.call.hide('hidden-1');
    await s.room.call.say('bob 1');
    await until(() => mirrors[1].state.length === 1);
    await s.room.call.say('alice 1');
    await until(() => mirrors[0].state.length === 1);
    expect(alice.wire.received).not.to.match(/hidden|secret|bob/);
    expect(alice.wire.received.match(/^data:/gm)).to.have.length(2);
    // The same page as another user is not sent changes to what it does not hold.
    alice.headers.user = 'bob';
    await mirrors[0].sync();
    expect(mirrors[0].state).to.deep.equal(['bob 1']);
  });

  it("keep a view that fails or writes from harming another page's", async () => {
    const views = {
      alice: ({ lines }) => lines,
      writer: ({ lines }) => lines.pop(),
      async: async ({ lines }) => lines,
    };
    const { url, errors } = await s.site({
      authorize: ({ request }) => ({ view: views[request.headers.get('user')!] }),
    });
    await s.room.call.say('stays');
    await refused(s.page(url, 'writer').room.mirror(), 'INTERNAL');
    await refused(s.page(url, 'async').room.mirror(), 'INTERNAL');
    expect((await s.page(url, 'alice').room.mirror()).state).to.deep.equal(['stays']);
    expect(errors.map((error) => (error as Error).cause instanceof TypeError)).to.deep.equal([
      true,
      true,
    ]);
  });

  it('end a mirror whose view gives what is not plain data, and send none of it', async () => {
    class Public {
      constructor(readonly state: Room['state']) {}
      toJSON = () => this.state.lines;
    }
    const views = {
      instance: (state) => new Public(state),
      method: ({ lines }) => ({ count: () => lines.length, lines }),
      later: (state) => (state.lines.length > 0 ? Object.assign(new Error(), state) : {}),
    };
    const { url, errors } = await s.site({
      authorize: ({ request }) => ({ view: views[request.headers.get('user')!] }),
    });
    const pages = Object.keys(views).map((user) => s.page(url, user));
    await refused(pages[0].room.mirror(), 'INTERNAL');
    await refused(pages[1].room.mirror(), 'INTERNAL');
    let ended: string | undefined;
    const mirror = await pages[2].room.mirror({ onError: ({ code }) => (ended = code) });
    await s.room.call.say('now');
    await until(() => ended !== undefined || 'lines' in mirror.state);
    expect(pages.map(({ wire }) => wire.received).join()).not.to.include('hidden');
    expect(ended).to.equal('INTERNAL');
    expect(String((errors[0] as Error).cause)).to.match(/what view returns: Public is not/);
  });

  it('send no stack, cause or internal address', async () => {
    const { url, errors } = await s.site();
    const { room, wire } = s.page(url, 'alice');
    for (const action of [room.call.decline(), (await room.begin.decline()).result()].map(
      failureOf<Error>,
    ))
      expect(await action).to.include({ name: 'RangeError', message: 'No funds', missing: 5n });
    await refused(room.call.failInside(), 'UNAVAILABLE');
    const path = join(tmpdir(), `darx-no-socket-${process.pid}`);
    await failureOf(room.call.dial(path));
    await failureOf(room.call.dialAndWrap(path, 'quote'));
    await failureOf(room.call.dialAndWrap(path, 'model'));
    const own = await failureOf(room.call.dialAndWrap(path, 'list'));
    expect(own).to.include({ message: 'Try later', tries: 1 });
    expect(wire.received).not.to.match(/\.ts|stack|inner detail|10\.1\.2\.3|no-socket/);
    expect(String(errors)).to.match(/10\.1\.2\.3.*no-socket/);
  });

  it("send no error of darx's that quotes the state or a stack, and log it", async () => {
    const { url, errors } = await s.site();
    const { room, wire } = s.page(url, 'alice');
    await refused(room.call.slip('value'), 'INVALID_ARGUMENT');
    await refused((await room.begin.slip('value')).result(), 'INVALID_ARGUMENT');
    await refused(room.call.slip('name'), 'CANCELLED');
    await failureOf(room.call.slip('object'));
    await failureOf(room.call.slip('stack'));
    expect(wire.received).not.to.match(/hidden|\.ts/);
    expect(errors.filter((error) => String(error).includes('hidden-0'))).to.have.length(4);
  });

  it("keep a user from another's job, on any instance", async () => {
    const [one, other] = [await s.site(), await s.site({}, await s.cluster.connect())];
    const alice = s.page(one.url, 'alice');
    const job = await alice.room.begin.dictate();
    await alice.room.signal('word', 'private');
    const backEnds = await s.room.begin.say('private');
    const nameless = await s.site({ authorize: () => true });
    const bob = s.page(other.url, 'bob');
    const strangers = [
      bob.room.job(job.id),
      bob.room.job(backEnds.id),
      s.page(nameless.url).room.job(job.id),
    ];
    for (const stolen of strangers) {
      const part = stolen.output()[Symbol.asyncIterator]().next();
      const actions = [stolen.status(), stolen.result(), stolen.cancel(), part];
      await Promise.all(actions.map((action) => refused(action, 'FORBIDDEN')));
    }
    expect(bob.wire.received).not.to.match(/private|alice/);
    await alice.room.signal('word');
    expect(await s.page(other.url, 'alice').room.job(job.id).result()).to.equal('private');
    const shared = await s.site({ authorize: () => ({ caller: 'bob', anyJob: true }) });
    expect(await s.page(shared.url).room.job(job.id).result()).to.equal('private');
  });

  it("keep a user from another's reply under the same idempotency key", async () => {
    const [one, other] = [await s.site(), await s.site({}, await s.cluster.connect())];
    const nameless = await s.site({ authorize: () => true });
    const keyed = (url: string, user?: string, idempotencyKey = 'k') =>
      s.page(url, user).room.with({ idempotencyKey });
    const guest = keyed(nameless.url);
    const senders = [
      s.room.with({ idempotencyKey: 'k' }),
      keyed(one.url, 'alice'),
      keyed(one.url, 'bob'),
      keyed(one.url, 'alic', 'ek'),
      guest,
      keyed(nameless.url),
      keyed(other.url, 'alice'),
      guest,
    ];
    const replies: number[] = [];
    for (const sender of senders) replies.push(await sender.call.say('x'));
    expect(replies).to.deep.equal([1, 2, 3, 4, 5, 6, 2, 5]);
    await refused(keyed(one.url, 'alice').call.say('y'), 'IDEMPOTENCY_CONFLICT');
    const begun = ['alice', 'alice', 'bob'].map((user) => keyed(one.url, user, 'j').begin.say('x'));
    const [first, again, bobs] = (await Promise.all(begun)).map(({ id }) => id);
    expect(first).to.equal(again).and.not.equal(bobs);
  });

  it('reach no private method, hook, policy or lifecycle, whatever authorize allows', async () => {
    const { url } = await s.site({ authorize: () => true });
    const { client, wire } = s.page(url);
    await s.room.call.say('stays');
    const room = client.task('Room', s.key);
    const names = ['_wipe', 'onStart', 'onTerminate', 'constructor', 'terminate', 'suspend', '#'];
    const tries = names.flatMap((name) =>
      [room.call, room.send, room.begin].map((way) => way[name]()),
    );
    await Promise.all(tries.map((one) => refused(one, 'UNKNOWN_HANDLER')));
    expect(wire.received).not.to.include('whoAmI');
    for (const action of ['terminate', 'force', 'suspend', 'setReplicas', 'readState']) {
      for (const path of ['messages', 'events']) {
        const response = await fetch(post(url, path, [{ ...call('say'), action }]));
        expect(await response.text()).to.include('INVALID_ARGUMENT');
      }
    }
    await refused(client.findTask('darx.shard/Room/00000000').mirror(), 'FORBIDDEN');
    expect(await s.room.call.say('next')).to.equal(2);
  });

  it('refuse other origins unless they are listed', async () => {
    const origin = 'https://app.example';
    let asked = 0;
    const { url } = await s.site({ origins: [origin], authorize: () => ++asked > 0 });
    const send = (headers: object) => fetch(post(url, 'messages', [call('count')], headers));
    const foreign = [
      { origin: 'https://other.example' },
      { origin: 'null' },
      { origin: 'http://127.0.0.1:1', 'sec-fetch-site': 'same-site' },
      { 'sec-fetch-site': 'cross-site' },
    ];
    for (const headers of foreign) {
      const response = await send(headers);
      expect(response.headers.has('access-control-allow-origin')).to.equal(false);
      await expectStatus(response, 403, 'FORBIDDEN');
    }
    await expectStatus(await send({ 'content-type': 'text/plain' }), 415, 'INVALID_ARGUMENT');
    await expectStatus(await fetch(`${url}/darx/events`), 405, 'INVALID_ARGUMENT');
    expect(asked).to.equal(0);
    const behindProxy = { origin: 'https://public.example', 'sec-fetch-site': 'same-origin' };
    for (const headers of [{ origin: url }, behindProxy, { origin }])
      expect(await (await send(headers)).text()).to.include('"result":0');
    const headers = { origin, 'access-control-request-headers': 'content-type,user' };
    const preflight = await fetch(`${url}/darx/events`, { method: 'OPTIONS', headers });
    expect(Object.fromEntries(preflight.headers)).to.include({
      'access-control-allow-origin': origin,
      'access-control-allow-headers': 'content-type,user',
    });
  });

  it('bound a body, and fail only the message that is too large', async () => {
    const { url } = await s.site({ limits: { bodyBytes: 1000 } });
    const { room } = s.page(url, 'alice');
    const [first, large, last] = ['a', 'x'.repeat(2000), 'b'].map((line) => room.call.say(line));
    expect((await refused(large, 'TOO_LARGE', /bodyBytes/)).outcome).to.equal('not-handled');
    expect([await first, await last]).to.deep.equal([1, 2]);
    await refused(room.call.say('x'.repeat(3_000_000)), 'TOO_LARGE');
  });

  it('bound a body of unknown length, a stalled one, and all together', async () => {
    const limits = { bodyBytes: 1000, openBodiesBytes: 1500, stallMs: 30 };
    const handle = gateway(s.cluster.client, { authorize: byUser, limits });
    const unending = (bytes: number) => {
      const body = new ReadableStream({ start: (source) => source.enqueue(new Uint8Array(bytes)) });
      return handle(new Request(post('http://site', 'messages', []), { body, duplex: 'half' }));
    };
    await expectStatus(await unending(1001), 413, 'TOO_LARGE');
    const [first, second] = [unending(900), unending(900)];
    await expectStatus(await second, 429, 'LIMIT_EXCEEDED');
    await expectStatus(await first, 408, 'TIMEOUT');
    const response = await handle(post('http://site', 'messages', [call('say', 'x'.repeat(700))]));
    expect(await response.text()).to.include('"result":1');
  });

  it('answer malformed requests with what is wrong', async () => {
    const { url, errors } = await s.site();
    for (const body of ['', '{', 'null', '{"page":"p"}', new Uint8Array([34, 255, 34])])
      await expectStatus(await fetch(post(url, 'events', []), { body }), 400, 'INVALID_ARGUMENT');
    const items = [null, { ...call('say'), args: 1 }, call('say', { $darx: 'Nothing' })];
    const text = await (await fetch(post(url, 'messages', [...items, call('say', 'x')]))).text();
    expect(text.match(/INVALID_ARGUMENT|"result":1/g)).to.have.length(4);
    const many = Array(65).fill(call('count'));
    await expectStatus(await fetch(post(url, 'messages', many)), 400, 'LIMIT_EXCEEDED');
    expect(errors).to.deep.equal([]);
  });

  it("bound a page's subscriptions, and leave it those that it has", async () => {
    const { room } = s.page((await s.site({ limits: { subscriptions: 2 } })).url, 'alice');
    const mirror = await room.mirror();
    const subscription = await room.subscribe(() => {});
    await refused(room.mirror(), 'LIMIT_EXCEEDED', /subscriptions/);
    subscription.close();
    await room.mirror();
    await room.call.say('x');
    await until(() => mirror.state.lines.length === 1);
  });

  it('bound the open requests, and have a page try again', async () => {
    const { url } = await s.site({ limits: { requests: 1 } });
    const mirror = await s.page(url, 'alice').room.mirror();
    const { room, wire } = s.page(url, 'bob');
    const said = room.call.say('x');
    await until(() => wire.received.includes('limit requests'));
    mirror.close();
    expect(await said).to.equal(1);
  });

  it('give a slow reader of a mirror one change for all that it has missed', async () => {
    const handle = gateway(s.cluster.client, { authorize: () => ({ view: ({ kept }) => kept }) });
    const fast = connect('http://site/darx', {
      fetch: (to, init) => handle(new Request(to, init)),
    });
    s.defer(() => fast.close());
    const mirror = await fast.task<Room>('Room', s.key).mirror<string>();
    const slow = await handle(post('http://site', 'events', [{ ...target(), action: 'mirror' }]));
    const reader = slow.body!.getReader();
    await reader.read();
    for (const letter of 'abcdefghij') {
      await s.room.call.keep(letter.repeat(100_000));
      await until(() => mirror.state?.[0] === letter);
    }
    let text = '';
    while (!text.includes('j"')) text += Buffer.from((await reader.read()).value!);
    expect(text.length).to.be.below(210_000);
    await reader.cancel();
  });

  it('name a wrong option', async () => {
    const make = (options: object) => () => gateway(s.cluster.client, options);
    await refused(make({ authorise: () => true }), 'INVALID_ARGUMENT', /authorize/);
    await refused(make({ origins: ['*'] }), 'INVALID_ARGUMENT', /scheme and a host/);
    await refused(make({ basePath: 'darx' }), 'INVALID_ARGUMENT', /path/);
    await refused(make({ limits: { bodyBytes: 0 } }), 'INVALID_ARGUMENT', /bodyBytes/);
    await refused(() => gateway(Promise.resolve() as never), 'INVALID_ARGUMENT', /connect/);
  });
});
