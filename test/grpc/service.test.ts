import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import * as grpc from '@grpc/grpc-js';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { STATUS } from '../../src/grpc/failure.js';
import { agentsService } from '../../src/grpc/index.js';
import { RPC_LIMITS } from '../../src/transport/open-requests.js';
import { failureOf } from '../support/failure.js';
import { until } from '../support/until.js';
import { Tally } from './agents.js';
import { AGENTS, fromValue, Stub, toValue, verdictOf } from './support.js';

const KiB = 1024;

describe('the gRPC service darx.v1.Agents', () => {
  let cluster: TestCluster;
  let stubs: Stub[] = [];
  let stub: Stub;
  const start = (agent: string, more = {}) => stub.ask('Start', { agent, type: 'Tally', ...more });
  const begin = async (agent: string, more = {}) => {
    const { job } = await stub.ask('Begin', { agent, handler: 'collect', ...more });
    return { agent, job };
  };
  const waiting = (job: object) =>
    until(async () => (await stub.ask('JobStatus', job)).state === 'WAITING');
  const go = (agent: string, value: number, more = {}) =>
    stub.ask('Signal', { agent, name: 'go', value: toValue(value), ...more });

  /** Runs a test under a lower bound. */
  async function withLimit(name: keyof typeof RPC_LIMITS, value: number, test: () => unknown) {
    const before = RPC_LIMITS[name];
    Object.assign(RPC_LIMITS, { [name]: value });
    try {
      await test();
    } finally {
      Object.assign(RPC_LIMITS, { [name]: before });
    }
  }

  before(async () => {
    cluster = await TestCluster.start({ agents: [Tally], ephemeral: true, limits: { events: 50 } });
    stubs = cluster.addresses.map((address) => new Stub(address));
    stub = stubs[0]!;
    await start('t');
  });
  after(async () => {
    for (const { client } of stubs) client.close();
    await cluster?.stop();
  });

  it('has every method of the proto, and the manual has every method and status', () => {
    const manual = readFileSync(new URL('../../docs/grpc.md', import.meta.url), 'utf8');
    expect(agentsService(() => undefined).methods).to.have.members(Object.keys(AGENTS));
    for (const method of Object.keys(AGENTS)) expect(manual).to.include(`| \`${method}\``);
    for (const [code, status] of Object.entries(STATUS))
      expect(manual).to.match(new RegExp(`^\\| \`${grpc.status[status]}\` +\\|.*\`${code}\``, 'm'));
  });

  it('refuses a request with too many values before it builds them', () =>
    withLimit('values', 9, async () => {
      const rows = (count: number) => [Array.from({ length: count }, () => ({ cell: {} }))];
      expect(await stub.call('t', 'echo', rows(4))).to.deep.equal(rows(4)[0]);
      expect(await verdictOf(stub.call('t', 'echo', rows(5)))).to.match(/TOO_LARGE not-handled$/);
    }));

  it('starts, reports on and ends a named agent, which every server reaches', async () => {
    await start('named', { input: toValue(10), replicas: 2, strategy: 'active' });
    for (const [i, one] of stubs.entries())
      expect(await one.call('named', 'add', [1])).to.equal(11 + i);
    await stub.ask('Send', { agent: 'named', handler: 'add', args: [toValue(7)] });
    expect(await stub.call('named', 'add', [0])).to.equal(20);
    const status = await stub.ask('Status', { agent: 'named' });
    const leader = await cluster.leaderOf('named');
    expect(status).to.include({ agent: 'named', type: 'Tally', strategy: 'active', leader });
    expect(status.replicants.map(({ inSync }) => inSync)).to.deep.equal([true, true]);
    await stub.ask('Terminate', { agent: 'named' });
    expect(await verdictOf(stub.ask('Status', { agent: 'named' }))).to.match(/^NOT_FOUND/);
  });

  it('starts a keyed agent by its first message, unless it must exist', async () => {
    const add = (agent: string, mustExist = false) => stub.call(agent, 'add', [1], { mustExist });
    const missing = 'NOT_FOUND UNKNOWN_AGENT not-handled';
    expect(await verdictOf(add('Tally/a', true))).to.equal(missing);
    expect(await verdictOf(stub.ask('Status', { agent: 'Tally/a' }))).to.match(/^NOT_FOUND/);
    expect([await add('Tally/a'), await add('Tally/a', true)]).to.deep.equal([1, 2]);
    expect(await verdictOf(add('Taly/a'))).to.equal(missing);
    await start('rooms/1');
    expect(await add('rooms/1')).to.equal(1);
    expect(await stub.call('Tally/a', 'label', [{ tier: 'gold' }])).to.equal(undefined);
    const { labels, shard } = await stub.ask('Status', { agent: 'Tally/a' });
    expect(labels).to.deep.equal({ tier: 'gold' });
    expect(shard).to.include('Tally');
  });

  it('runs a message once under its key, at any server and from the darx client', async () => {
    const key = { idempotencyKey: 'once' };
    const replies = await Promise.all(stubs.map((one) => one.call('Tally/k', 'add', [1], key)));
    const task = cluster.client.task(Tally, 'k').with({ idempotencyKey: 'once' });
    expect([...replies, await task.call.add(1)]).to.deep.equal([1, 1, 1, 1]);
    const other = stub.call('Tally/k', 'add', [2], key);
    expect(await verdictOf(other)).to.match(/^ALREADY_EXISTS IDEMPOTENCY_CONFLICT/);
  });

  it("answers a retry whose client has written an object's fields in another order", async () => {
    const key = { idempotencyKey: 'shuffled' };
    const first = await stub.call('t', 'echo', [{ sku: 'a', to: { zip: 1, city: 'b' } }], key);
    const again = await stub.call('t', 'echo', [{ to: { city: 'b', zip: 1 }, sku: 'a' }], key);
    expect(again).to.deep.equal(first);
  });

  it('carries JSON as it is, and all else under the tags of HTTP', async () => {
    const plain = [null, false, 0, '', [], {}, { a: [1.5, 'é😀'], constructor: 1 }];
    const tags = [
      { $darx: 'Map', value: [[{ $darx: 'BigInt', value: '-12' }, { $darx: 'Undefined' }]] },
      { $darx: 'Date', value: '2030-01-31T12:00:00.000Z' },
      { $darx: 'Bytes', value: '+/8=' },
      { $darx: 'Number', value: 'NaN' },
    ];
    for (const value of [...plain, ...tags, JSON.parse('{"__proto__": {"a": 1}}')])
      expect(JSON.stringify(await stub.call('t', 'echo', [value]))).to.equal(JSON.stringify(value));
    expect(await stub.call('t', 'cut', ['a😀', 2])).to.equal('a\uFFFD');
    const large = 'x'.repeat(5 * KiB * KiB);
    expect((await stub.call('t', 'echo', [large])) === large).to.equal(true);
  });

  it('refuses a bad request, and says that it was not handled', async () => {
    const echo = (...args: object[]) => stub.ask('Call', { agent: 't', handler: 'echo', args });
    for (const rpc of [
      () => echo({}),
      () => echo(toValue({ $darx: 'BigInt', value: 1 })),
      () => stub.call('', 'read'),
      () => stub.call('t', 'read', [], { idempotencyKey: 'k'.repeat(256) }),
      () => stub.ask('Call', Buffer.from([0x0a, 0x7f])),
    ])
      expect(await verdictOf(rpc())).to.equal('INVALID_ARGUMENT INVALID_ARGUMENT not-handled');
    expect(await verdictOf(start('s', { strategy: 'lazy' }))).to.match(/^INVALID_ARGUMENT/);
    expect(await verdictOf(stub.call('t', 'ad'))).to.match(/^NOT_FOUND UNKNOWN_HANDLER/);
    const attach = stub.ask('Attach', { agent: 't', job: 'none' });
    expect(await verdictOf(attach)).to.match(/^NOT_FOUND UNKNOWN_JOB/);
  });

  it('refuses a value that protobuf cannot carry', async () => {
    expect(await stub.call('t', 'nest', [32])).to.have.property('inner');
    expect(await verdictOf(stub.call('t', 'nest', [33]))).to.equal('UNIMPLEMENTED UNSUPPORTED');
    await withLimit('values', 100, async () =>
      expect(await verdictOf(stub.call('t', 'zeros', [100]))).to.equal('UNIMPLEMENTED UNSUPPORTED'),
    );
    const field = (tag: number, bytes: Buffer) =>
      Buffer.concat([Buffer.from([tag, 0x80 | (bytes.length & 0x7f), bytes.length >> 7]), bytes]);
    const head = AGENTS.Call!.requestSerialize({ agent: 't', handler: 'read' });
    const withLists = (levels: number) => {
      let list: Buffer = Buffer.from([0x08, 0]);
      for (let i = 0; i < levels; i++) list = field(0x32, field(0x0a, list));
      return stub.ask('Call', Buffer.concat([head, field(0x1a, list)]));
    };
    expect(await withLists(49)).to.have.property('result');
    expect(await verdictOf(withLists(50))).to.equal('INVALID_ARGUMENT TOO_DEEP not-handled');
  });

  it('tells what a handler threw, without its stack and within what trailers may hold', async () => {
    const thrown = async (rpc: Promise<unknown>) => {
      expect(await verdictOf(rpc)).to.equal('UNKNOWN HANDLER_ERROR');
      const { details, metadata } = await failureOf<grpc.ServiceError>(rpc);
      return { details, ...JSON.parse(String(metadata.get('darx-error')[0])) };
    };
    expect(await thrown(stub.call('t', 'fail', ['100% é', { left: 'é' }]))).to.deep.equal({
      details: '100% é',
      name: 'RangeError',
      fields: { left: 'é' },
    });
    const quoting = stub.call('t', 'fail', [`Lost: ${new Error('inner').stack}`, {}]);
    expect((await thrown(quoting)).details)
      .to.include('Lost: Error: inner')
      .and.not.include('.ts');
    const long = 'é'.repeat(50_000);
    expect(await thrown(stub.call('t', 'fail', [long, { long }]))).to.deep.equal({
      details: `${long.slice(0, 512)}…`,
      name: 'RangeError',
    });
    expect((await thrown(stub.call('t', 'cut', ['a😀', 2, true]))).details).to.equal('a\uFFFD');
    expect((await thrown(start('bad', { input: toValue(-1) }))).name).to.equal('RangeError');
  });

  it('begins, follows, signals and attaches to a job, each at another server', async () => {
    const job = await begin('Tally/j', { idempotencyKey: 'job' });
    expect(await begin('Tally/j', { idempotencyKey: 'job' })).to.deep.equal(job);
    const output = stubs[1]!.open('Output', job).toArray();
    const result = stubs[2]!.ask('Attach', job);
    await waiting(job);
    const status = await stub.ask('JobStatus', job);
    expect(status).to.deep.include({ job: job.job, waitsFor: ['go'], lastSerial: 1 });
    expect(status.waitsUntil).to.be.at.least(status.begunAt + 3_600_000);
    await go('Tally/j', 5);
    expect(fromValue((await result).result)).to.equal(6);
    const parts = [1, 6].map((value, i) => ({ serial: i + 1, value: toValue(value) }));
    expect(await output).to.deep.equal(parts);
    expect(await stub.open('Output', { ...job, after: 1 }).toArray()).to.deep.equal(parts.slice(1));
  });

  it('cancels a job with Cancel, and not when a caller hangs up', async () => {
    const job = await begin('Tally/c');
    const output = stub.open('Output', job);
    await once(output, 'data');
    output.cancel();
    await waiting(job);
    await stub.ask('Cancel', job);
    expect(await verdictOf(stub.ask('Attach', job))).to.equal('CANCELLED CANCELLED');
    expect((await stub.ask('JobStatus', job)).state).to.equal('CANCELLED');
  });

  it("ends within a deadline with darx's code and outcome, and answers a retry", async () => {
    const collect = (options?: grpc.CallOptions) =>
      stub.call('Tally/d', 'collect', [], { idempotencyKey: 'd' }, options);
    const events = await stub.events({ agent: 'Tally/d' });
    const options = { deadline: Date.now() + 1000 };
    const verdicts = await Promise.all([
      verdictOf(collect(options)),
      verdictOf(stub.open('Events', { agent: 't' }, options).toArray()),
    ]);
    expect(verdicts).to.deep.equal([
      'DEADLINE_EXCEEDED TIMEOUT unknown',
      'DEADLINE_EXCEEDED TIMEOUT',
    ]);
    expect(await events.next()).to.deep.equal([1, 1]);
    events.cancel();
    await go('Tally/d', 2);
    expect(await collect()).to.equal(3);
  });

  it('takes a deadline of years', async () => {
    for (const timeout of ['720H', '43200M', '99999999S']) {
      const options = { headers: { 'grpc-timeout': timeout } };
      expect(await stub.call(`Tally/${timeout}`, 'add', [1], {}, options)).to.equal(1);
    }
  });

  it('streams events from now on, or from a serial', async () => {
    await stub.call('Tally/e', 'add', [1]);
    const live = await stub.events({ agent: 'Tally/e' });
    const all = await stubs[1]!.events({ agent: 'Tally/e', after: 0 });
    await stub.call('Tally/e', 'add', [2]);
    expect([live.after, await live.next()]).to.deep.equal([1, [2, 3]]);
    expect([all.after, await all.next(), await all.next()]).to.deep.equal([0, [1, 1], [2, 3]]);
    all.cancel();
    await stub.ask('Terminate', { agent: 'Tally/e', force: true });
    expect(await verdictOf(live.next())).to.equal('NOT_FOUND UNKNOWN_AGENT');
  });

  it('keeps nothing for a reader that stalls, which then learns that it has lagged', async () => {
    const events = await stub.events({ agent: 'Tally/slow' });
    // A client of grpc-js takes in all that comes, until its first read.
    await Promise.all([events.next(), stub.call('Tally/slow', 'add', [1])]);
    for (let i = 0; i < 20; i++) await stub.call('Tally/slow', 'shout', [10, 32 * KiB]);
    let read = 1;
    const reading = async () => {
      for (;;) expect((await events.next())[0]).to.equal(++read);
    };
    expect(await verdictOf(reading())).to.equal('OUT_OF_RANGE SUBSCRIBER_LAGGED');
    expect(read).to.be.within(2, 50);
  });

  it('takes many RPCs on a connection, up to a bound, and forgets those that are cancelled', () =>
    withLimit('open', 40, async () => {
      const fresh = new Stub(cluster.addresses[2]!);
      stubs.push(fresh);
      const open = () => Array.from({ length: 40 }, () => fresh.events({ agent: 't' }));
      const streams = await Promise.all(open());
      const refused = await verdictOf(fresh.call('t', 'read'));
      expect(refused).to.equal('RESOURCE_EXHAUSTED LIMIT_EXCEEDED not-handled');
      for (const stream of streams) stream.cancel();
      await until(() =>
        fresh.call('t', 'read').then(
          () => true,
          () => false,
        ),
      );
      for (const stream of await Promise.all(open())) stream.cancel();
    }));

  it('bounds the bytes of all open requests, also when they come compressed', () =>
    withLimit('openRequestsBytes', 500 * KiB, async () => {
      const gzip = { 'grpc.default_compression_algorithm': grpc.compressionAlgorithms.gzip };
      const zipping = new Stub(cluster.addresses[0]!, undefined, gzip);
      stubs.push(zipping);
      const ballast = 'x'.repeat(300 * KiB);
      const held = stub.call('Tally/b', 'collect', [ballast]);
      await until(() => stub.call('Tally/b', 'read', []));
      for (const one of [stub, zipping]) {
        const verdict = await verdictOf(one.call('t', 'add', [1, ballast]));
        expect(verdict).to.equal('RESOURCE_EXHAUSTED LIMIT_EXCEEDED not-handled');
      }
      await go('Tally/b', 1);
      await held;
      expect(await zipping.call('t', 'add', [1, ballast])).to.equal(1);
    }));

  it('waits out a takeover, and its streams go on', async () => {
    await start('moved');
    const leader = await cluster.leaderOf('moved');
    const other = stubs[cluster.servers.findIndex((id) => id !== leader)]!;
    const events = await other.events({ agent: 'moved' });
    await other.call('moved', 'add', [1]);
    await cluster.crash(leader);
    expect(await other.call('moved', 'add', [1])).to.equal(2);
    expect([await events.next(), await events.next()]).to.deep.equal([
      [1, 1],
      [2, 2],
    ]);
  });
});
