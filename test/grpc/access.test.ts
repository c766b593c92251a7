import * as grpc from '@grpc/grpc-js';
import { expect } from 'chai';
import { DarxServer, type DarxServerOptions } from 'darx';
import { createCertificates } from '../../src/transport/certificates.js';
import type { Network } from '../../src/transport/network.js';
import { embedded } from '../server/embedded.js';
import { failureOf } from '../support/failure.js';
import { useNetwork, useNewHome } from '../transport/support.js';
import { NameServer } from '../../src/naming/name-server.js';
import { Tally } from './agents.js';
import { AGENTS, Stub, verdictOf } from './support.js';

const REFUSED = 'UNAUTHENTICATED UNAUTHENTICATED not-handled';
const COMMON = { listen: '127.0.0.1:0', log: { level: 'silent' } } as const;

describe('access to darx.v1.Agents', () => {
  const site = embedded([Tally]);
  const { defer } = useNetwork();

  function stubAt(address: string, channel?: grpc.ChannelCredentials): Stub {
    const stub = new Stub(address, channel, { 'grpc.ssl_target_name_override': 'localhost' });
    defer(() => stub.client.close());
    return stub;
  }

  /** Two servers, so that one of them must reach a lone replicant with its own credential. */
  async function secured(security: Pick<DarxServerOptions, 'token' | 'tls'>) {
    const names = await NameServer.start({ ...COMMON, ...security, data: site.folder });
    const options = { ...COMMON, ...security, agents: [Tally], names: `darx://${names.address}` };
    const start = (id: string) => DarxServer.start({ ...options, id, ephemeral: true });
    const servers = await Promise.all(['s1', 's2'].map(start));
    const stop = async () => {
      await Promise.all(servers.map((server) => server.stop({ handover: false })));
      await names.stop();
    };
    return { addresses: servers.map(({ address }) => address), names: names.address, stop };
  }

  async function count(stubs: Stub[], headers = {}): Promise<unknown[]> {
    await stubs[0]!.ask('Start', { agent: 't', type: 'Tally', replicas: 1 }, { headers });
    return Promise.all(stubs.map((stub) => stub.call('t', 'add', [1], {}, { headers })));
  }

  it('takes the token, for every method, where servers share the local secret', async () => {
    useNewHome(defer);
    const { addresses, names, stop } = await secured({ token: 'right' });
    try {
      const stubs = addresses.map((address) => stubAt(address));
      for (const method of Object.keys(AGENTS))
        for (const headers of [{}, { authorization: 'Bearer wrong' }])
          expect(await verdictOf(stubs[0]!.ask(method, {}, { headers }))).to.equal(REFUSED);
      const headers = { authorization: 'Bearer right' };
      expect(await count(stubs, headers)).to.have.members([1, 2]);
      expect(await verdictOf(stubs[0]!.call('t', 'read'))).to.equal(REFUSED);
      expect(await verdictOf(stubAt(names).ask('Call', {}, { headers }))).to.equal('UNIMPLEMENTED');
    } finally {
      await stop();
    }
  });

  it("takes a client's certificate, where one is required", async () => {
    const { ca, server, client } = await createCertificates({ hosts: [] });
    const { addresses, stop } = await secured({ tls: { ca: ca.cert, ...server } });
    const presenting = (...pems: string[]) =>
      grpc.credentials.createSsl(...[ca.cert, ...pems].map((pem) => Buffer.from(pem)));
    try {
      expect(await verdictOf(stubAt(addresses[0]!, presenting()).ask('Call', {}))).to.equal(
        REFUSED,
      );
      const stubs = addresses.map((one) => stubAt(one, presenting(client.key, client.cert)));
      expect(await count(stubs)).to.have.members([1, 2]);
    } finally {
      await stop();
    }
  });

  it('sends a caller elsewhere until the server has joined its cluster', async () => {
    let listening!: (address: string) => void;
    const address = new Promise<string>((resolve) => (listening = resolve));
    const names = await site.names();
    const abort = new AbortController();
    const network = (inner: Network): Network => ({
      dial: inner.dial,
      async listen(at, accept) {
        const listener = await inner.listen(at, accept);
        listening(listener.address);
        await new Promise((resolve) => abort.signal.addEventListener('abort', resolve));
        return listener;
      },
    });
    const options = { names: `darx://${names.address}`, signal: abort.signal, wrap: { network } };
    const started = failureOf(site.server('s1', options));
    const verdict = await verdictOf(stubAt(await address).call('t', 'read'));
    abort.abort();
    await started;
    expect(verdict).to.equal('UNAVAILABLE UNAVAILABLE not-handled');
  });
});
