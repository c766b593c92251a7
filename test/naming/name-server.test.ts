import { expect } from 'chai';
import { NameServer, type NameServerOptions } from '../../src/naming/name-server.js';
import { openNameService } from '../../src/naming/open.js';
import { grpcNetwork } from '../../src/transport/grpc-network.js';
import type { SecurityOptions } from '../../src/transport/security.js';
import { useFolder } from '../storage/helpers.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { nameServiceContract } from './contract.js';
import { MemoryNetwork } from './fakes.js';
import { bytes, Copy, env, patientEnv, text } from './helpers.js';

describe('NameServer', () => {
  let server: NameServer;
  let cleanUps: (() => Promise<void>)[] = [];
  afterEach(async () => {
    for (const cleanUp of cleanUps) await cleanUp();
    cleanUps = [];
  });
  const folder = useFolder();

  async function start(options: Partial<NameServerOptions> = { data: folder.path }) {
    const started = await NameServer.start({
      listen: '127.0.0.1:0',
      log: { level: 'silent' },
      ...options,
    });
    cleanUps.push(() => started.stop());
    return (server = started);
  }

  async function connect(security: SecurityOptions = {}) {
    const network = grpcNetwork(security, env.log);
    const names = await openNameService(`darx://${server.address}`, { env: patientEnv, network });
    cleanUps.push(() => names.close());
    return names;
  }

  describe('as a name service, on disk and over gRPC', () => {
    beforeEach(() => start());
    nameServiceContract(connect);
  });

  it('has its records after a restart, and its clients find it again', async () => {
    const first = await start();
    const names = await connect();
    const copy = await Copy.of(names);
    const { revision } = (await names.swap('agent/🦆', 0, bytes('view'))).record!;
    await first.stop();
    expect(await first.stopped).to.equal(undefined);
    await start({ data: folder.path, listen: first.address });
    await until(() => copy.resets === 2);
    const record = (await names.get('agent/🦆'))!;
    expect([text(record.value), record.revision]).to.eql(['view', revision]);
  });

  it("serves only those who have the servers' token", async () => {
    await start({ ephemeral: true, token: 'for clients', serverToken: 'for servers' });
    for (const security of [{}, { serverToken: 'for clients' }, { serverToken: 'wrong' }]) {
      await refused((await connect(security)).swap('k', 0, bytes('v')), 'UNAUTHENTICATED');
    }
    expect(await (await connect({ serverToken: 'for servers' })).get('k')).to.equal(undefined);
  });

  it('lets go of its folder if its port is taken, and refuses a folder in use', async () => {
    const { address } = await start({ ephemeral: true });
    await refused(start({ data: folder.path, listen: address }), 'LISTEN_FAILED');
    await start();
    await refused(start(), 'CONFLICT');
  });

  it('refuses options that cannot work', async () => {
    await refused(start({ data: folder.path, ephemeral: true }), 'INVALID_ARGUMENT');
    await refused(start({ ephemeral: true, listen: undefined }), 'INVALID_ARGUMENT');
    await refused(start({ ephemeral: true, listen: 'nonsense' }), 'INVALID_ARGUMENT');
  });
});

describe('openNameService', () => {
  const open = (url: string, etcd = {}) =>
    openNameService(url, { env, network: new MemoryNetwork(), etcd });

  it('refuses a malformed URL, and never repeats a password', async () => {
    for (const url of [
      '127.0.0.1:1',
      'http://127.0.0.1:1',
      'darx://',
      'darx://127.0.0.1',
      'darx://127.0.0.1:1,127.0.0.1:2',
      'darx://127.0.0.1:1/path',
      'etcd://127.0.0.1:1,',
      'etcd://user:secret@127.0.0.1:1',
      'etcd://user:secret/x@127.0.0.1:1',
      'https://user:secret@127.0.0.1:1',
    ]) {
      expect((await refused(open(url), 'INVALID_ARGUMENT')).message).to.not.include('secret');
    }
  });

  it('refuses options for etcd that cannot work', async () => {
    for (const etcd of [{ prefix: '/other' }, { username: 'darx' }, { tls: { ca: 'ca.pem' } }]) {
      await refused(open('etcd://127.0.0.1:1/prod', etcd), 'INVALID_ARGUMENT');
    }
  });
});
