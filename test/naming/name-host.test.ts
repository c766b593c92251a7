import { expect } from 'chai';
import { DarxError } from '../../src/base/errors.js';
import { NameClient } from '../../src/naming/name-client.js';
import { NameHost, UNREAD_BYTES } from '../../src/naming/name-host.js';
import { Link, type Notice } from '../../src/transport/link.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { nameServiceContract } from './contract.js';
import { HeldStore, MemoryNetwork } from './fakes.js';
import { bytes, Copy, env, hastyEnv, persist, text } from './helpers.js';

describe('NameHost and NameClient', () => {
  let network: MemoryNetwork;
  let store: HeldStore;
  let host: NameHost;
  let clients: NameClient[];
  const start = async () => (host = await NameHost.start({ env, network, store, listen: 'n:1' }));
  const connect = (clientEnv = env): NameClient => {
    clients.push(new NameClient(clientEnv, network, 'n:1'));
    return clients.at(-1)!;
  };
  const hangsUpOn = (access: 'client' | 'server', notice: Notice) =>
    new Promise((closed) => {
      new Link(env, network.dial('n:1', access), 'peer', { closed }).send(notice);
    });

  beforeEach(async () => {
    [network, store, clients] = [new MemoryNetwork(), new HeldStore(), []];
    await start();
  });
  afterEach(() => Promise.all([...clients.map((client) => client.close()), host.stop()]));

  describe('as a name service', () => nameServiceContract(async () => connect()));

  it('shows nobody a swap before it is synced', async () => {
    const [writer, reader] = [connect(), connect()];
    const early = await Copy.of(connect());
    const late = new Copy();
    let answers = 0;
    store.hold();
    void writer.swap('k', 0, bytes('v')).then(() => answers++);
    await until(() => store.pending === 2);
    void reader.get('k').then(() => answers++);
    reader.watch(late);
    await until(() => store.pending === 4);
    expect([answers, early.changes.length, late.resets]).to.eql([0, 0, 0]);
    store.release();
    await until(() => answers === 2 && early.text('k') === 'v' && late.text('k') === 'v');
    expect(late.changes).to.eql([]);
  });

  it('never uses a revision again after a restart, even that of a removal', async () => {
    const names = connect();
    const copy = await Copy.of(names);
    const kept = (await names.swap('kept', 0, bytes('v'))).record!;
    const gone = (await names.swap('gone', 0, bytes('v'))).record!;
    await names.swap('gone', gone.revision, undefined);
    const last = copy.revision;
    await host.stop();
    await start();
    await until(() => copy.resets === 2);
    expect([...copy.records.values()]).to.eql([kept]);
    expect((await names.swap('gone', 0, bytes('v'))).record!.revision).to.equal(last + 1);
  });

  it('stores one row for each key, however often it changes', async () => {
    const names = connect();
    let revision = 0;
    await names.get('k');
    const before = store.spaces.get('names')!.rows.size;
    for (let i = 0; i < 20; i++)
      revision = (await names.swap('k', revision, bytes('v'))).record!.revision;
    expect(store.spaces.get('names')!.rows.size).to.equal(before + 1);
  });

  it('stops when its disk fails, and the swap that was under way is not acknowledged', async () => {
    const names = connect();
    store.hold();
    const swap = refused(names.swap('k', 0, bytes('v')), 'UNAVAILABLE');
    await until(() => store.pending > 0);
    const full = new DarxError('STORAGE_FAILED', 'The disk is full.');
    store.onFailure!(full);
    expect(await host.stopped).to.equal(full);
    await swap;
    await start();
    expect(await persist(() => names.get('k'))).to.equal(undefined);
  });

  it("refuses a damaged store and a server's store, and closes them", async () => {
    await host.stop();
    store.spaces.get('names')!.damaged = true;
    await refused(start(), 'STORAGE_DAMAGED');
    expect(store.closings).to.equal(2);
    store = new HeldStore();
    store.put('server', 'id', bytes('s1'));
    expect((await refused(start(), 'CONFLICT')).message).to.include('belongs to a server');
    expect([...store.spaces.keys()]).to.eql(['server']);
  });

  it("serves neither a client's credential nor any part of a malformed batch", async () => {
    const good = ['k', 0, bytes('v')];
    await hangsUpOn('client', ['calls', [good]]);
    await hangsUpOn('server', ['calls', [good, ['other', 0, 'not bytes']]]);
    expect(await connect().get('k')).to.equal(undefined);
  });

  it('cuts off a watcher that does not read, which then catches up by a reset', async () => {
    const copy = await Copy.of(connect());
    network.accepted[0]!.backlog = UNREAD_BYTES + 1;
    await connect().swap('k', 0, bytes('v'));
    await until(() => copy.resets === 2);
    expect([copy.text('k'), copy.changes]).to.eql(['v', []]);
  });

  it('rejects while the name server is away, and comes back by itself', async () => {
    await host.stop();
    const names = connect(hastyEnv);
    const error = await refused(names.swap('k', 0, bytes('v')), 'UNAVAILABLE');
    expect(error.message).to.include('n:1').and.include('Nothing listens');
    await start();
    expect(await persist(() => names.get('k'))).to.equal(undefined);
  });

  it('rejects when the name server lives but its disk hangs', async () => {
    store.hold();
    await refused(connect(hastyEnv).swap('k', 0, bytes('v')), 'UNAVAILABLE');
    expect(store.pending).to.be.above(0);
  });

  it('passes on a refusal with its own code, until it is mended', async () => {
    network.refusal = new DarxError('UNAUTHENTICATED', 'Wrong token.');
    const names = connect();
    expect((await refused(names.get('k'), 'UNAUTHENTICATED')).message).to.include('Wrong token.');
    network.refusal = undefined;
    expect((await persist(() => names.swap('k', 0, bytes('v')))).swapped).to.equal(true);
  });

  it('says so when something else listens at the address', async () => {
    await host.stop();
    await network.listen('n:1', (pipe) => new Link(env, pipe, 'peer', {}));
    const error = await refused(connect().get('k'), 'INCOMPATIBLE');
    expect(error.message).to.include('not a darx name server');
  });

  it('holds 100,000 keys across a restart', async () => {
    const names = connect();
    const keys = Array.from({ length: 100_000 }, (_, i) => `agent/${i}`);
    await Promise.all(keys.map((key) => names.swap(key, 0, bytes(key))));
    await host.stop();
    await start();
    const { records } = await Copy.of(names);
    expect(keys.every((key) => text(records.get(key)?.value) === key)).to.equal(true);
  });
});
