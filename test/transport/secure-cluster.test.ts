import { expect } from 'chai';
import { pack, unpack } from '../../src/base/pack.js';
import { connect, DarxServer, NameServer, TaskShell } from '../../src/index.js';
import { createCertificates } from '../../src/transport/certificates.js';
import type { SecurityOptions, TlsOptions } from '../../src/transport/security.js';
import { until } from '../support/until.js';
import { failure, useNetwork, useNewHome } from './support.js';

class Counter extends TaskShell {
  state = { count: 0 };

  add(amount: number): number {
    return (this.state.count += amount);
  }
}

type Cast = Record<'servers' | 'client' | 'impostor' | 'none' | 'wrong', SecurityOptions>;

const token = 'what-clients-know';
const serverToken = 'what-servers-know';
const common = { listen: '127.0.0.1:0', ephemeral: true, log: { level: 'silent' } } as const;

describe('a secure cluster', () => {
  const { defer, dial } = useNetwork();
  let as: Record<'nobody' | 'client' | 'server' | 'stranger', TlsOptions>;

  before(async () => {
    const { ca, client, server } = await createCertificates({ hosts: [] });
    const stranger = (await createCertificates({ hosts: [] })).server;
    const nobody = { ca: ca.cert };
    as = {
      nobody,
      client: { ...nobody, ...client },
      server: { ...nobody, ...server },
      stranger: { ...nobody, ...stranger },
    };
  });
  beforeEach(() => useNewHome(defer));

  const withTokens = {
    client: { token },
    impostor: { serverToken: token },
    none: {},
    wrong: { token: 'wrong' },
  };
  /** An impostor has what a client has, and presents it as a server's credential. */
  const casts: Record<string, () => Cast> = {
    'only a token': () => ({ ...withTokens, servers: { token } }),
    'both tokens': () => ({ ...withTokens, servers: { token, serverToken } }),
    'a token and certificates': () => ({
      servers: { token, tls: as.server },
      client: { token, tls: as.nobody },
      impostor: { serverToken: token, tls: as.client },
      none: { tls: as.nobody },
      wrong: { token: 'wrong', tls: as.nobody },
    }),
    'only certificates': () => ({
      servers: { tls: as.server },
      client: { tls: as.client },
      impostor: { tls: as.client },
      none: { tls: as.nobody },
      wrong: { tls: as.stranger },
    }),
  };

  async function startCluster(security: SecurityOptions) {
    const names = await NameServer.start({ ...common, ...security });
    defer(() => names.stop());
    const join = async (id: string, own = security) => {
      const options = { id, agents: [Counter], names: `darx://${names.address}` };
      const server = await DarxServer.start({ ...common, ...options, ...own });
      defer(() => server.stop({ handover: false }));
      return server;
    };
    return { names, join, servers: [await join('s1'), await join('s2')] as const };
  }

  async function clientOf(address: string, security: SecurityOptions) {
    const client = await connect(address, security);
    defer(() => client.close());
    return client;
  }

  for (const [title, cast] of Object.entries(casts)) {
    it(`with ${title} replicates for its clients, and lets nobody else in`, async () => {
      const { servers: security, client, impostor, none, wrong } = cast();
      const { names, servers, join } = await startCluster(security);
      const { address } = servers[0];

      for (const other of [none, wrong]) {
        await failure('UNAUTHENTICATED', () => connect(address, other));
      }
      for (const other of [none, wrong, impostor]) {
        for (const target of [address, names.address]) {
          await failure('UNAUTHENTICATED', () => dial(target, other, 'server').ping());
        }
      }
      const guess = { ...security, serverToken: 'a-guess', tls: security.tls && as.stranger };
      await failure('UNAUTHENTICATED', () => join('s3', guess));

      const darx = await clientOf(address, client);
      const hits = await darx.startTask(Counter, 'hits', { replicas: 2, minInSync: 2 });
      expect(await hits.call.add(1)).to.equal(1);
      await until(() => servers.every((server) => server.host.inspect('hits')?.member));
      const { leader } = await hits.status();
      await hits.setLeaderAt(leader === 's1' ? 's2' : 's1');
      expect(await hits.call.add(1)).to.equal(2);
      expect((await darx.servers()).map(({ id }) => id)).to.have.members(['s1', 's2']);
    });
  }

  it('hangs up on a client that speaks as a server, or to the name server, and serves on', async () => {
    const { names, servers } = await startCluster({ token, serverToken });
    const hits = await (await clientOf(servers[0].address, { token })).startTask(Counter, 'hits');

    const toNames = dial(names.address, { token });
    toNames.pipe.write(pack([['watch']]));
    await toNames.closed();
    expect(toNames.frames).to.deep.equal([]);

    for (const frame of [pack([['hello', 's0', 's1', 'cluster']]), Buffer.from('garbage')]) {
      const end = dial(servers[0].address, { token });
      end.pipe.write(frame);
      await end.closed();
      const notices = end.frames.flatMap((bytes) =>
        bytes.length ? unpack<string[][]>(bytes) : [],
      );
      expect(notices.map(([op]) => op)).not.to.include('hello');
    }
    expect(await hits.call.add(1)).to.equal(1);
  });
});
