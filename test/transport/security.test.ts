import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { silentLog } from '../../src/base/logger.js';
import { createCertificates, type Certificates } from '../../src/transport/certificates.js';
import { Credentials } from '../../src/transport/credentials.js';
import { grpcNetwork } from '../../src/transport/grpc-network.js';
import type { SecurityOptions, TlsOptions } from '../../src/transport/security.js';
import { sameToken } from '../../src/transport/token.js';
import { failure, useNetwork, useNewHome } from './support.js';

const token = 'what-clients-know';
const serverToken = 'what-servers-know';
const wrong = 'a-wrong-guess';

describe('security', () => {
  const { listen, dial, defer } = useNetwork();
  let ours: Certificates;
  let foreign: Certificates;
  /** Each trusts our authority, and presents the certificate that it is named after. */
  let as: Record<'nobody' | 'client' | 'server' | 'foreignServer', TlsOptions>;

  before(async () => {
    ours = await createCertificates({ hosts: [] });
    foreign = await createCertificates({ hosts: [] });
    const ca = ours.ca.cert;
    as = {
      nobody: { ca },
      client: { ca, ...ours.client },
      server: { ca, ...ours.server },
      foreignServer: { ca, ...foreign.server },
    };
  });

  /** Checks which access each dialer gets, and that the listener saw no other pipe. */
  async function expectGrants(security: SecurityOptions, cases: [SecurityOptions, string][]) {
    const { address, accepted } = await listen(security);
    for (const [n, [dialer, expected]] of cases.entries()) {
      for (const access of ['client', 'server'] as const) {
        const attempt = () => dial(address, dialer, access).ping();
        const granted = expected.includes(access);
        await (granted ? attempt() : failure('UNAUTHENTICATED', attempt));
        const seen = accepted.splice(0).map((end) => end.access);
        expect(seen, `case ${n}`).to.deep.equal(granted ? [access] : []);
      }
    }
  }

  beforeEach(() => useNewHome(defer));

  describe('a pipe', () => {
    it('needs nothing where nothing is set', () =>
      expectGrants({}, [
        [{}, 'client, server'],
        [{ token, serverToken }, 'client, server'],
      ]));

    it('needs the token of its access where both are set', () =>
      expectGrants({ token, serverToken }, [
        [{}, 'none'],
        [{ token: wrong }, 'none'],
        [{ serverToken: wrong }, 'none'],
        [{ token }, 'client'],
        [{ serverToken: token }, 'client'],
        [{ serverToken }, 'client, server'],
        [{ token, serverToken }, 'client, server'],
      ]));

    it('needs a server token even where clients are free', () =>
      expectGrants({ serverToken }, [
        [{}, 'client'],
        [{ serverToken }, 'client, server'],
      ]));

    it('needs the certificate of its access where there is only an authority', () =>
      expectGrants({ tls: as.server }, [
        [{ tls: as.nobody }, 'none'],
        [{ tls: as.nobody, token }, 'none'],
        [{ tls: as.foreignServer }, 'none'],
        [{ tls: as.client }, 'client'],
        [{ tls: as.server }, 'client, server'],
      ]));

    it("needs the token or a server's certificate where there are both", () =>
      expectGrants({ token, tls: as.server }, [
        [{ tls: as.nobody }, 'none'],
        [{ tls: as.client }, 'none'],
        [{ tls: as.client, token: wrong }, 'none'],
        [{ tls: as.nobody, token }, 'client'],
        [{ tls: as.nobody, serverToken: token }, 'client'],
        [{ tls: as.client, token }, 'client'],
        [{ tls: as.foreignServer, token }, 'client'],
        [{ tls: as.server, token }, 'client, server'],
      ]));

    it('needs the server token, if one is set, whatever the certificate', () =>
      expectGrants({ serverToken, tls: as.server }, [
        [{ tls: as.server }, 'client'],
        [{ tls: as.nobody, serverToken }, 'client, server'],
      ]));

    it('takes the servers of each authority in a bundle, and not their clients', () => {
      const ca = ours.ca.cert + foreign.ca.cert;
      return expectGrants({ tls: { ca, ...ours.server } }, [
        [{ tls: { ca, ...foreign.client } }, 'client'],
        [{ tls: { ca, ...foreign.server } }, 'client, server'],
      ]);
    });

    it('gains nothing by a certificate where there is no authority', () =>
      expectGrants({ token, serverToken, tls: ours.server }, [
        [{ tls: as.server }, 'none'],
        [{ tls: as.nobody, token }, 'client'],
      ]));
  });

  describe('a dialer', () => {
    it('refuses a listener of another authority', async () => {
      const { address, accepted } = await listen({ tls: foreign.server });
      const error = await failure('UNAUTHENTICATED', () =>
        dial(address, { tls: as.client }).ping(),
      );
      expect(error.message).to.include('not trusted').and.include('--tls-ca');
      expect(accepted).to.deep.equal([]);
    });

    it("refuses a listener whose certificate lacks the host's name", async function () {
      if (process.platform !== 'linux') this.skip();
      const named = await listen({ tls: as.server }, { at: 'localhost:0' });
      await dial(named.address, { tls: as.client }).ping();
      const { address } = await listen({ tls: as.server }, { at: '127.0.0.2:0' });
      const error = await failure('UNAUTHENTICATED', () =>
        dial(address, { tls: as.client }).ping(),
      );
      expect(error.message).to.include('127.0.0.2 is not in');
    });

    it('is told when only one end uses TLS', async () => {
      const [plain, secure] = [await listen(), await listen({ tls: as.server })];
      const withTls = dial(plain.address, { tls: as.client });
      expect((await withTls.closed()).message).to.include('TLS');
      expect((await dial(secure.address).closed()).message).to.include('--tls-ca');
    });
  });

  describe('servers that have only the token', () => {
    const secretPath = () => join(process.env.HOME!, '.darx', 'local-secret');

    it('know each other on one machine, while the token alone makes a client', async () => {
      const { address } = await listen({ token });
      await dial(address, { token }, 'server').ping();
      expect(fs.statSync(secretPath()).mode & 0o777).to.equal(0o600);
      for (const other of [{}, { token: wrong }, { serverToken: token }]) {
        await failure('UNAUTHENTICATED', () => dial(address, other, 'server').ping());
      }

      const otherUser = useNewHome(defer);
      await dial(address, { token }).ping();
      expect(fs.readdirSync(otherUser)).to.deep.equal([]);
      const error = await failure('UNAUTHENTICATED', () =>
        dial(address, { token }, 'server').ping(),
      );
      expect(error.message).to.include('DARX_SERVER_TOKEN');
    });

    it('present their secret to no other machine', () => {
      expect(new Credentials({ token }).tokenFor('server', 'a.example')).to.equal(undefined);
    });

    it('do not start on a secret that others can read', async () => {
      const { address } = await listen({ token });
      fs.chmodSync(secretPath(), 0o644);
      const error = await failure('INVALID_ARGUMENT', () => listen({ token }));
      expect(error.message).to.include('other users');
      await failure('UNAUTHENTICATED', () => dial(address, { token }, 'server').ping());
    });
  });

  describe('listening beyond loopback', () => {
    // The rule is checked apart from binding, so that no test opens a port to the network.
    const check = (security: SecurityOptions) => () =>
      new Credentials(security).checkListening({ host: '0.0.0.0', port: 6789 });

    it('is refused without TLS and a credential for clients', async () => {
      const unsafe = [{}, { token, serverToken }, { tls: ours.server, serverToken }];
      for (const security of unsafe) {
        const error = await failure('INVALID_ARGUMENT', check(security));
        expect(error.message).to.include('0.0.0.0:6789').and.include('--insecure');
      }
    });

    it('is refused if servers would have only what clients have', async () => {
      for (const security of [
        { token, tls: ours.server },
        { token, insecure: true },
      ]) {
        const error = await failure('INVALID_ARGUMENT', check(security));
        expect(error.message).to.include('DARX_SERVER_TOKEN');
      }
    });

    it('is allowed with TLS and credentials, or on request', () => {
      expect(check({ tls: as.server })).not.to.throw();
      expect(check({ tls: as.server, token })).not.to.throw();
      expect(check({ tls: ours.server, token, serverToken })).not.to.throw();
      expect(check({ insecure: true })).not.to.throw();
      expect(check({ insecure: true, token, serverToken })).not.to.throw();
    });
  });

  describe('credentials that cannot work', () => {
    it('are refused at once, without being repeated', async () => {
      const unusable: SecurityOptions[] = [
        { token: '' },
        { token: `${token}\n` },
        { serverToken: `${token}é` },
        { token, serverToken: token },
        { tls: { ca: '' } },
        { tls: { ca: 7 } as never },
        { tls: { CA: ours.ca.cert } as never },
        { tls: { ca: 'certs/ca.pem' } },
        { tls: { cert: ours.server.cert } },
        { tls: { cert: ours.server.cert, key: ours.client.key } },
      ];
      for (const security of unusable) {
        const error = await failure('INVALID_ARGUMENT', () => grpcNetwork(security, silentLog));
        expect(error.message).not.to.include(token).and.not.to.include('-----');
      }
    });

    it("include a client's certificate, or none, for a listener", async () => {
      await failure('INVALID_ARGUMENT', () => listen({ tls: as.client }));
      await failure('INVALID_ARGUMENT', () => listen({ tls: as.nobody }));
    });
  });

  describe('tokens', () => {
    it('appear in no log line or error, and refusals do not flood the log', async () => {
      const lines: string[] = [];
      const note = (line: string) => lines.push(line);
      const log = { error: note, warn: note, info: note, debug: note };
      const { address } = await listen({ token, serverToken }, { log });
      const errors = await Promise.all([
        dial(address, { token: wrong }).closed(),
        dial(address, { serverToken: token }, 'server').closed(),
      ]);
      expect(lines).to.have.length(1);
      const said = [...lines, ...errors.map(({ message }) => message)].join();
      expect([token, serverToken, wrong].filter((secret) => said.includes(secret))).to.be.empty;
    });

    it('are the same only if they are equal', () => {
      const others = [token, '', token.slice(0, -1), `${token}\0`, token.toUpperCase()];
      expect(others.filter((other) => sameToken(token, other))).to.deep.equal([token]);
    });
  });
});
