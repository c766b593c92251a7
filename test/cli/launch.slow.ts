import { expect } from 'chai';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { Ready } from '../../src/cli/launcher/report.js';
import { connect, type DarxClient } from '../../src/index.js';
import { until } from '../support/until.js';
import { BIN, COUNTER, isAlive, workbench, writeFiles } from './support.js';

const pidsOf = ({ names, servers }: Ready) => [names!, ...servers].map(({ pid }) => pid!);

describe('darx launch', () => {
  const bench = workbench();
  let client: DarxClient | undefined;
  afterEach(() => client?.close());

  it('starts the listed agents, restarts a killed server, and keeps its data past Ctrl-C', async () => {
    const cwd = bench.project({
      'shop/counter.ts': COUNTER,
      'shop/darx.yaml':
        'agents: counter.ts\ntasks: [{ name: hits, type: Counter, strategy: active }]',
    });
    const { launcher, ready, addresses } = await bench.launch(['shop/darx.yaml'], { cwd });
    client = await connect(addresses);
    const hits = client.findTask('hits');
    expect(await hits.sendSyncMessage('add', 1)).to.equal(1);
    expect((await fetch(ready.dashboard!)).status).to.equal(200);

    const { leader } = await hits.status();
    const victim = ready.servers.find(({ id }) => id === leader)!;
    process.kill(victim.pid!, 'SIGKILL');
    expect(await hits.sendSyncMessage('add', 1)).to.equal(2);
    const back = JSON.parse((await launcher.printed(/^\{"event":"up".*/m))[0]);
    expect(back).to.include({ id: leader, address: victim.address });
    await client.close();

    expect(await launcher.signalGroup('SIGINT')).to.equal(0);
    expect([...pidsOf(ready), back.pid].filter(isAlive)).to.be.empty;
    expect(readdirSync(join(cwd, 'shop/.darx'))).to.include.members(['names', 's1', 's2', 's3']);

    const again = await bench.launch([], { cwd: join(cwd, 'shop') });
    client = await connect(again.addresses);
    expect(await client.findTask('hits').sendSyncMessage('get')).to.equal(2);
    await again.launcher.signalGroup('SIGINT');
  });

  it('under --ephemeral, brings back the name server with its views, and leaves nothing after kill -9', async () => {
    const cwd = bench.project({ 'counter.ts': COUNTER });
    const scratch = bench.folder();
    const args = ['counter.ts', '--ephemeral', '--servers', '2'];
    const { launcher, ready, addresses } = await bench.launch(args, {
      cwd,
      env: { TMPDIR: scratch },
    });
    client = await connect(addresses);
    await (await client.startTask('Counter', 'hits')).sendSyncMessage('add', 5);

    process.kill(ready.names!.pid!, 'SIGKILL');
    const back = JSON.parse((await launcher.printed(/^\{"event":"up".*/m))[0]);
    await client.startTask('Counter', 'later');
    expect(await (await client.startTask('Counter', 'hits')).sendSyncMessage('get')).to.equal(5);

    process.kill(ready.servers[0]!.pid!, 'SIGSTOP');
    launcher.process.kill('SIGKILL');
    await until(() => ![...pidsOf(ready), back.pid].some(isAlive));
    await until(() => readdirSync(scratch).length === 0);
    expect(existsSync(join(cwd, '.darx'))).to.be.false;
  });

  it('under --watch, reloads changed code, keeps the state, and outlasts a syntax error', async () => {
    const cwd = bench.project({
      'counter.ts': `import { STEP } from './lib/step.js';\n${COUNTER.replace('+= amount', '+= amount * STEP')}`,
      'lib/step.ts': 'export const STEP = 1;',
    });
    const args = ['counter.ts', '--watch', '--ephemeral', '--servers', '2', '--dashboard', 'off'];
    const { launcher, addresses } = await bench.launch(args, { cwd });
    client = await connect(addresses);
    const alone = await client.startTask('Counter', 'alone', { replicas: 1 });
    const hits = await client.startTask('Counter', 'hits');
    const addToBoth = () => Promise.all([alone, hits].map((one) => one.sendSyncMessage('add', 1)));
    await addToBoth();

    writeFiles(cwd, { 'lib/step.ts': 'export const STEP = ;' });
    await launcher.printed(/"reload-failed".*lib\/step\.ts:1/);
    expect(await addToBoth()).to.deep.equal([2, 2]);

    writeFiles(cwd, { 'lib/step.ts': 'export const STEP = 100;' });
    await launcher.printed(/"reloaded"/);
    expect(await addToBoth()).to.deep.equal([102, 102]);
    await launcher.signalGroup('SIGINT');
  });

  describe('that cannot start', () => {
    async function failure(files: Record<string, string>, ...args: string[]) {
      const flags = ['--ephemeral', '--servers', '1', '--log-level', 'error'];
      const options = { cwd: bench.project(files), env: { DARX_PORT: '0' } };
      // Its children hold the same pipes, so this ends only when they are gone too.
      const run = await bench.run(process.execPath, [BIN, 'launch', ...flags, ...args], options);
      expect(run.code).not.to.equal(0);
      expect(run.stderr).to.match(/^darx: .*\n$/);
      return run.stderr;
    }

    it('names the line of a syntax error, once for all servers', async () => {
      const said = await failure({ 'a.ts': '\nclass {' }, 'a.ts', '--servers', '2');
      expect(said).to.include('Cannot load a.ts:2:');
    });

    it('names a port that is in use', async () => {
      const holder = createServer().listen(0, '127.0.0.1').unref();
      await once(holder, 'listening');
      const { port } = holder.address() as AddressInfo;
      const said = await failure({ 'a.ts': COUNTER }, 'a.ts', '--port', String(port));
      holder.close();
      expect(said).to.include(`127.0.0.1:${port}`).and.include('LISTEN_FAILED');
    });

    it('names the line of a task whose type is unknown', async () => {
      const yaml = 'agents: a.ts\ntasks:\n  - { name: hits, type: Countr }';
      const said = await failure({ 'a.ts': COUNTER, 'darx.yaml': yaml });
      expect(said).to.include('darx.yaml:3: cannot start "hits"').and.include('"Counter"?');
    });
  });
});
