import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect } from 'chai';
import type { DarxError } from 'darx';
import { TestCluster } from 'darx/testing';
import { Guard } from '../../src/http/guard.js';
import { startDashboard, type HttpOptions, type HttpService } from '../../src/dashboard/index.js';
import { createCertificates } from '../../src/transport/certificates.js';
import { Box } from './agents.js';
import { ask, type Ask } from './support.js';

describe('access over HTTP', () => {
  let cluster: TestCluster;
  const services: HttpService[] = [];

  async function serve(options: Partial<HttpOptions> = {}): Promise<string> {
    services.push(
      await startDashboard({ client: cluster.client, listen: '127.0.0.1:0', ...options }),
    );
    return services.at(-1)!.url;
  }
  const call = async (url: string, options?: Ask) =>
    (await ask(url, '/v1/agents/box/call/read', { body: {}, ...options })).status;

  before(async () => {
    cluster = await TestCluster.start({ agents: [Box], servers: 1, ephemeral: true });
    await cluster.client.startTask(Box, 'box');
  });
  after(async () => {
    await Promise.all(services.map((service) => service.close()));
    await cluster?.stop();
  });

  it('refuses a Host that it does not know', async () => {
    const url = await serve({ allowedHosts: ['Darx.Example'] });
    for (const host of ['localhost:1', '[::1]:80', 'darx.example:8443']) {
      expect(await call(url, { headers: { host } }), host).to.equal(200);
    }
    for (const host of ['other.example', 'localhost.other.example', 'other.example@localhost']) {
      expect(await call(url, { headers: { host } }), host).to.equal(403);
      expect((await ask(url, '/', { headers: { host } })).status, host).to.equal(403);
    }
  });

  it('answers only the probes to a request that names no Host', async () => {
    const url = await serve();
    async function statusOf(path: string, version: string): Promise<number> {
      const socket = connect(Number(new URL(url).port), '127.0.0.1');
      socket.write(`GET ${path} HTTP/${version}\r\nConnection: close\r\n\r\n`);
      return Number((await text(socket)).split(' ')[1]);
    }
    for (const version of ['1.0', '1.1']) {
      for (const path of ['/livez', '/readyz']) {
        expect(await statusOf(path, version), path).to.equal(200);
      }
      for (const path of ['/', '/metrics', '/v1/agents', '/nothing']) {
        expect(await statusOf(path, version), path).to.equal(403);
      }
    }
    const headers = { host: 'other.example' };
    expect((await ask(url, '/readyz', { headers })).status).to.equal(403);
  });

  it('refuses other origins, but lets them link to the page', async () => {
    const url = await serve();
    expect(await call(url, { headers: { origin: url } })).to.equal(200);
    for (const origin of ['https://other.example', 'http://127.0.0.1:1', 'null']) {
      expect(await call(url, { headers: { origin } }), origin).to.equal(403);
    }
    const headers = { 'sec-fetch-site': 'cross-site', 'sec-fetch-mode': 'navigate' };
    expect((await ask(url, '/ui/overview', { headers })).status).to.equal(403);
    const page = await ask(url, '/', { headers });
    expect(page.status).to.equal(200);
    expect(page.headers['content-security-policy']).to.include("default-src 'none'");
  });

  it('asks for the token on every route but the probes and the empty page', async () => {
    const url = await serve({ token: 'right' });
    const routes: [string, unknown?][] = [
      ['/v1/agents/box/call/read', {}],
      ['/v1/agents/box/send/read', {}],
      ['/metrics'],
      ['/ui/overview'],
      ['/ui/agent?name=box'],
      ['/ui/contents?name=box'],
      ['/ui/action', { kind: 'resume-agent', name: 'box' }],
    ];
    for (const [path, body] of routes) {
      const status = async (headers = {}) => (await ask(url, path, { body, headers })).status;
      expect(await status(), path).to.equal(401);
      expect(await status({ authorization: 'Bearer wrong' }), path).to.equal(401);
      expect(await status({ authorization: 'Bearer right' }), path).to.be.oneOf([200, 202]);
    }
    for (const path of ['/livez', '/readyz', '/', '/ui/base.css']) {
      expect((await ask(url, path)).status, path).to.equal(200);
    }
  });

  it("takes a client certificate of the cluster's authority, or the token, over TLS", async () => {
    const ours = await createCertificates({ hosts: ['darx.example'] });
    const theirs = await createCertificates({ hosts: [] });
    const ca = ours.ca.cert;
    const url = await serve({ token: 'right', tls: { ca, ...ours.server } });
    expect(await call(url, { ca })).to.equal(401);
    expect(await call(url, { ca, ...theirs.client }).catch(() => 401)).to.equal(401);
    expect(await call(url, { ca, ...ours.client })).to.equal(200);
    const headers = { authorization: 'Bearer right', host: 'darx.example' };
    expect(await call(url, { ca, headers })).to.equal(200);

    expect(() => new Guard({ listen: '0.0.0.0:0', tls: ours.server })).to.throw('--insecure');
    expect(new Guard({ listen: '0.0.0.0:0', tls: ours.server, token: 't' }).secure).to.be.true;
  });

  it('leaves loopback without TLS only when told to', () => {
    expect(() => new Guard({ listen: '0.0.0.0:0' })).to.throw('--insecure');
    expect(() => new Guard({ listen: '0.0.0.0:0', token: 't' })).to.throw('--insecure');
    expect(new Guard({ listen: '0.0.0.0:0', insecure: true }).secure).to.be.false;
  });

  it('says why it cannot listen', async () => {
    const code = (options: Partial<HttpOptions>) => serve(options).catch((e: DarxError) => e.code);
    expect(await code({ listen: new URL(await serve()).host })).to.equal('LISTEN_FAILED');
    expect(await code({ tls: { cert: 'no', key: 'PEM' } })).to.equal('INVALID_ARGUMENT');
  });

  it('serves no file but its own, and steers no process that it did not launch', async () => {
    const url = await serve();
    for (const path of ['/ui/../index.js', '/ui/%2e%2e%2findex.js', '/ui/guard.js']) {
      expect((await ask(url, path)).status, path).to.equal(404);
    }
    const { json } = await ask(url, '/ui/action', { body: { kind: 'kill', server: 's1' } });
    expect(json.error.code).to.equal('UNKNOWN_SERVER');
  });
});
