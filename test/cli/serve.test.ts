import { expect } from 'chai';
import { connect, type DarxClient } from '../../src/index.js';
import { until } from '../support/until.js';
import { COUNTER, workbench } from './support.js';

const CARELESS = `import { DarxError, TaskShell } from 'darx';
export class Careless extends TaskShell {
  state = { count: 0 };
  writeLater() { setTimeout(() => this.state.count++); }
  forget() { void Promise.reject(new Error('nobody waits for this')); }
  breakDarx() { setTimeout(() => { throw new DarxError('INTERNAL', 'Broken invariant.'); }); }
  get() { return this.state.count; }
}`;

describe('darx server and darx names', () => {
  const bench = workbench();
  const ANY_PORT = ['--listen', '127.0.0.1:0'];
  let client: DarxClient | undefined;
  afterEach(() => client?.close());

  async function startNames(cwd: string, ...flags: string[]) {
    const names = bench.startDarx(['names', ...ANY_PORT, ...flags], { cwd });
    return { names, url: (await names.printed(/darx:\/\/\S+/))[0] };
  }

  async function startServer(cwd: string, id: string, url: string, ...flags: string[]) {
    const args = ['server', 'agents', '--id', id, '--names', url, ...ANY_PORT, ...flags];
    const server = bench.startDarx(args, { cwd });
    const [, address, http] = await server.printed(/^Server .* on (\S+) .*?(?:HTTP at (\S+))?\n/m);
    return { server, address: address!, http };
  }

  it('outlives stray errors of agents, hands over on SIGTERM, and ends on a bug of its own', async () => {
    const cwd = bench.project({ 'agents/careless.ts': CARELESS });
    const { names, url } = await startNames(cwd);
    const [a, b] = await Promise.all([
      startServer(cwd, 'a', url, '--zone', 'east', '--http', '127.0.0.1:0', '--log-format', 'json'),
      startServer(cwd, 'b', url),
    ]);
    client = await connect([a.address, b.address]);
    expect((await client.servers()).find(({ id }) => id === 'a')).to.include({ zone: 'east' });
    expect((await fetch(new URL('/metrics', a.http))).status).to.equal(200);
    const task = await client.startTask('Careless', 'careless');
    await until(async () => (await task.status()).replicants.filter((one) => one.inSync)[1]);
    await task.setLeaderAt('a');

    await task.sendSyncMessage('writeLater');
    await task.sendSyncMessage('forget');
    await a.server.printed(/^\{.*"OUTSIDE_TURN".*"level":"error"/m);
    await a.server.printed(/unhandled rejection: nobody waits for this/);
    expect(await task.sendSyncMessage('get')).to.equal(0);

    expect(await a.server.signalGroup('SIGTERM')).to.equal(0);
    expect((await task.status()).leader).to.equal('b');

    task.sendAsyncMessage('breakDarx').catch(() => {});
    expect(await b.server.ended).to.equal(1);
    expect(b.server.stderr).to.include('Broken invariant');
    expect(await names.signalGroup('SIGTERM')).to.equal(0);

    const unreachable = await bench.darx(['list', '--connect', a.address, '--timeout', '200ms'], {
      cwd,
    });
    expect(unreachable.code).to.equal(3);
    expect(unreachable.stderr).to.include(a.address);
  });

  it('runs with the certificates of darx certs and with tokens', async () => {
    const cwd = bench.project({
      'agents/counter.ts': COUNTER,
      token: 'for-clients\n',
      'server-token': 'for-servers\n',
      'server.yaml': `ephemeral: true
tokenFile: token
serverTokenFile: server-token
tls: { ca: certs/ca.pem, cert: certs/server.pem, key: certs/server.key }`,
    });
    expect((await bench.darx(['certs'], { cwd })).stdout).to.include('--tls-key certs/server.key');
    const { url } = await startNames(cwd, '--config', 'server.yaml');
    const { address } = await startServer(cwd, 'a', url, '--config', 'server.yaml');

    const args = ['servers', '--connect', address, '--tls-ca', 'certs/ca.pem'];
    const [right, wrong] = await Promise.all([
      bench.darx([...args, '--token-file', 'token'], { cwd, env: { DARX_TOKEN: 'overridden' } }),
      bench.darx(args, { cwd, env: { DARX_TOKEN: 'a-guess' } }),
    ]);
    expect(right.stdout, right.stderr).to.include(address);
    expect(wrong.code).to.equal(6);
    expect(wrong.stderr).not.to.include('a-guess');
  });

  it('says which flag is missing', async () => {
    const run = await bench.darx(['server', 'a.ts', '--id', 'a', ...ANY_PORT], {
      cwd: bench.folder(),
    });
    expect(run.code).to.equal(2);
    expect(run.stderr).to.include('--names URL is missing');
  });
});
