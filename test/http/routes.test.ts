import { expect } from 'chai';
import { DarxServer } from 'darx';
import { TestCluster } from 'darx/testing';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { STATUS } from '../../src/http/failure.js';
import { startDashboard, type HttpService } from '../../src/dashboard/index.js';
import { startServerHttp } from '../../src/http/index.js';
import { HTTP_LIMITS } from '../../src/http/limits.js';
import { Box } from './agents.js';
import { ask, type Ask } from './support.js';

describe('the HTTP routes', () => {
  const listen = '127.0.0.1:0';
  let cluster: TestCluster;
  let http: HttpService;
  const post = (path: string, body: unknown, options?: Ask) =>
    ask(http.url, `/v1/agents/${path}`, { body, ...options });
  const start = (name: string) => cluster.client.startTask(Box, name);

  before(async () => {
    cluster = await TestCluster.start({ agents: [Box], ephemeral: true });
    http = await startDashboard({ client: cluster.client, listen });
  });
  after(async () => {
    await http?.close();
    await cluster?.stop();
  });

  it('calls and sends, to an agent of any name', async () => {
    for (const name of ['a/b ü?#%+', '..']) {
      await start(name);
      const path = encodeURIComponent(name);
      expect(await post(`${path}/send/add`, { args: [2] })).to.deep.include({
        status: 202,
        json: {},
      });
      expect((await post(`${path}/call/add`, { args: [3] })).json).to.deep.equal({ result: 5 });
      expect(await post(`${path}/call/read`, '')).to.deep.include({ status: 200, json: {} });
    }
  });

  it('gives the agent real values for tagged ones, and tags them again', async () => {
    const box = await start('values');
    const map = { $darx: 'Map', value: [['n', { $darx: 'BigInt', value: '7' }]] };
    await post('values/call/keep', { args: [map] });
    expect(await box.call.read()).to.deep.equal(new Map([['n', 7n]]));
    expect((await post('values/call/read', {})).json).to.deep.equal({ result: map });
  });

  it("answers 422 with a handler's own error", async () => {
    await start('locked');
    const { status, json } = await post('locked/call/take', { args: [1] });
    expect(status).to.equal(422);
    expect(json.error).to.deep.equal({
      code: 'HANDLER_ERROR',
      name: 'RangeError',
      message: 'The box is locked.',
      fields: { tries: { $darx: 'BigInt', value: '3' } },
    });
  });

  it('says of a call that timed out that it may yet run, and runs its retry once', async () => {
    const box = await start('slow');
    const keyed = { headers: { 'idempotency-key': 'k' } };
    await box.suspend();
    const { status, json } = await post('slow/call/add', { args: [1], timeoutMs: 100 }, keyed);
    expect(status).to.equal(504);
    expect(json.error.code).to.equal('TIMEOUT');
    expect(json.error.outcome).to.be.oneOf(['unknown', 'not-handled']);
    await box.resume();
    expect((await post('slow/call/add', { args: [1] }, keyed)).json).to.deep.equal({ result: 1 });
    expect(await box.call.add(0)).to.equal(1);
  });

  it('refuses bad requests with a code and a status, and runs nothing', async () => {
    const box = await start('strict');
    const add = 'strict/call/add';
    const cases: [string, unknown, Ask, number, string][] = [
      ['nobody/call/add', {}, {}, 404, 'UNKNOWN_AGENT'],
      ['strict/call/constructor', {}, {}, 404, 'UNKNOWN_HANDLER'],
      ['strict/send/ad', {}, {}, 404, 'UNKNOWN_HANDLER'],
      ['strict/ask/add', {}, {}, 404, 'NOT_FOUND'],
      ['%E0/call/add', {}, {}, 400, 'INVALID_ARGUMENT'],
      [add, undefined, {}, 405, 'METHOD_NOT_ALLOWED'],
      [add, '{"args":[1', {}, 400, 'INVALID_ARGUMENT'],
      [add, Buffer.from('{"args":["\xff"]}', 'latin1'), {}, 400, 'INVALID_ARGUMENT'],
      [add, [1], {}, 400, 'INVALID_ARGUMENT'],
      [add, { arg: [1] }, {}, 400, 'INVALID_ARGUMENT'],
      [add, { args: [1], timeoutMs: -1 }, {}, 400, 'INVALID_ARGUMENT'],
      [add, { args: [1] }, { headers: { 'idempotency-key': '' } }, 400, 'INVALID_ARGUMENT'],
      [add, {}, { headers: { 'content-type': 'text/plain' } }, 415, 'UNSUPPORTED_MEDIA_TYPE'],
      [add, `{"args":[${'['.repeat(500)}${']'.repeat(500)}]}`, {}, 400, 'TOO_DEEP'],
    ];
    for (const [path, body, options, status, code] of cases) {
      const answer = await post(path, body, options);
      expect([answer.status, answer.json.error?.code], answer.text).to.deep.equal([status, code]);
    }
    expect(await box.call.add(0)).to.equal(0);
  });

  it('bounds a body, whether or not its length is declared', async () => {
    const body = Buffer.alloc(HTTP_LIMITS.bodyBytes + 1, ' ');
    for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
      expect((await post('any/call/add', body, { headers })).status).to.equal(413);
    }
  });

  it('bounds all open bodies together, and frees those whose senders hang up', async () => {
    const part = Buffer.alloc(HTTP_LIMITS.bodyBytes, ' ');
    const uploads = Array.from({ length: HTTP_LIMITS.openBodiesBytes / part.length }, () =>
      request(`${http.url}/v1/agents/any/call/add`, { method: 'POST' }).on('error', () => {}),
    );
    for (const upload of uploads) upload.write(part);
    const oneMore = request(`${http.url}/v1/agents/any/call/add`, { method: 'POST' });
    uploads.push(oneMore.on('error', () => {}));
    oneMore.write(' ');
    const [refusal] = await Promise.race(uploads.map((upload) => once(upload, 'response')));
    expect(refusal.statusCode).to.equal(429);
    for (const upload of uploads) upload.destroy();
    await cluster.until(async () => (await post('any/call/add', part)).status === 400);
  });

  it('gives the metrics of every server, with no label for an agent', async () => {
    const box = await start('measured');
    const turns = async () => {
      const { text } = await ask(http.url, '/metrics');
      expect(text).to.include('darx_server_up{server="s3"} 1').and.not.include('measured');
      const series = [...text.matchAll(/^darx_turns_total\{server="s\d"\} (\d+)$/gm)];
      expect(series).to.have.length(3);
      return series.reduce((sum, [, value]) => sum + Number(value), 0);
    };
    const before = await turns();
    await Promise.all([box.call.add(1), box.call.add(1)]);
    expect(await turns()).to.equal(before + 2);
  });

  it('serves one server: its calls, its metrics, and its readiness until it stops', async () => {
    await start('near');
    const options = { id: 'own', agents: [Box], listen, names: cluster.namesUrl };
    const server = await DarxServer.start({
      ...options,
      ephemeral: true,
      log: { level: 'silent' },
    });
    const own = await startServerHttp({ server, client: cluster.client, listen });
    try {
      const called = await ask(own.url, '/v1/agents/near/call/add', { body: { args: [4] } });
      expect(called.json).to.deep.equal({ result: 4 });
      const { text } = await ask(own.url, '/metrics');
      expect(text).to.include('darx_events_total{server="own",kind="takeover"} 0');
      expect(text).to.include('nodejs_eventloop_lag_seconds').and.not.include('"s1"');
      expect((await ask(own.url, '/')).status).to.equal(404);
      expect((await ask(own.url, '/readyz')).status).to.equal(200);
      await server.stop();
      expect((await ask(own.url, '/readyz')).status).to.equal(503);
      expect((await ask(own.url, '/livez')).status).to.equal(200);
    } finally {
      await own.close();
      await server.stop();
    }
  });

  it('runs a message once for each Idempotency-Key, through another gateway and a takeover', async () => {
    const box = await start('paid');
    const other = await startDashboard({ client: await cluster.connect(), listen });
    const pay = (url: string, key: string, amount: number) =>
      ask(url, '/v1/agents/paid/call/add', {
        body: { args: [amount] },
        headers: { 'idempotency-key': key },
      });
    try {
      expect((await pay(http.url, 'order-1', 5)).json).to.deep.equal({ result: 5 });
      await cluster.crashLeaderOf(box);
      expect((await pay(other.url, '"order-1"', 5)).json).to.deep.equal({ result: 5 });
      expect((await pay(other.url, 'order-1', 6)).status).to.equal(409);
      expect((await pay(other.url, 'order-2', 5)).json).to.deep.equal({ result: 10 });
    } finally {
      await other.close();
    }
  });

  it('is ready while a server answers, and live even when none does', async () => {
    expect((await ask(http.url, '/readyz')).status).to.equal(200);
    for (const server of cluster.servers) await cluster.crash(server);
    expect((await ask(http.url, '/readyz')).status).to.equal(503);
    expect((await ask(http.url, '/livez')).status).to.equal(200);
  });

  it('gives each code the status that the manual promises', () => {
    const manual = readFileSync(new URL('../../docs/http.md', import.meta.url), 'utf8');
    const promised = [...manual.matchAll(/^\| (\d{3}) +\|([^|]*)\|/gm)].flatMap(
      ([, status, codes]) =>
        [...codes!.matchAll(/`(\w+)`/g)].map(([, code]) => [code, Number(status)]),
    );
    expect(Object.fromEntries(promised)).to.deep.equal(STATUS);
  });
});
