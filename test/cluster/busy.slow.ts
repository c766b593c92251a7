/** Handlers that block real processes: for a while, for ever, and at a breakpoint. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { connect, type ConnectOptions, type DarxClient } from 'darx';
import { isAlive, workbench } from '../cli/support.js';
import { describeWithEtcd, EtcdCluster } from '../support/etcd.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';

const CRUNCHER = `import { appendFileSync } from 'node:fs';
import { TaskShell } from 'darx';
function block(ms) {
  appendFileSync('runs', '.');
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}
export class Cruncher extends TaskShell {
  static timeoutMs = 4000;
  state = { count: 0 };
  add() { return ++this.state.count; }
  crunch(ms) { block(ms); return this.add(); }
  async crunchLater(ms) { await new Promise((go) => setTimeout(go, 1)); block(ms); return this.add(); }
  spin() { for (;;) block(1000); }
  async halt() {
    await null;
    debugger;
    return this.ctx.effect('after', () => 'done');
  }
  stop() { debugger; return this.add(); }
}`;

/** Hosts the name service beside a server, and prints the server's address. */
const HOST = `import { DarxServer, NameServer } from 'darx';
import { Cruncher } from './agents.mjs';
const listen = '127.0.0.1:0';
const names = 'darx://' + (await NameServer.start({ listen })).address;
const server = await DarxServer.start({ id: 's1', agents: [Cruncher], listen, names, limits: { stuckMs: 1500 } });
console.log(names, server.address);`;

describe('a handler that blocks its process', function () {
  this.timeout(240_000);
  const bench = workbench();
  const ends: (() => Promise<unknown>)[] = [];
  let cwd: string;

  beforeEach(() => void (cwd = bench.project({ 'agents.mjs': CRUNCHER, 'host.mjs': HOST })));
  afterEach(async () => {
    for (const end of ends.splice(0).reverse()) await end();
  });

  const runs = (): number => readFileSync(join(cwd, 'runs'), 'utf8').length;

  async function open(addresses: string[], options?: ConnectOptions, strategy = 'passive') {
    const client = await connect(addresses, options);
    ends.push(() => client.close());
    const task = await client.startTask('Cruncher', 'cruncher', { strategy });
    await until(async () => (await task.status()).replicants.filter((one) => one.inSync)[2]);
    return { client, task };
  }

  async function launch(flags: string[] = [], options?: ConnectOptions, strategy?: string) {
    const launched = await bench.launch(['agents.mjs', '--dashboard', 'off', ...flags], { cwd });
    ends.push(() => launched.launcher.signalGroup('SIGINT'));
    return { ...launched, ...(await open(launched.addresses, options, strategy)) };
  }

  async function expectCalm(client: DarxClient): Promise<void> {
    const events = (await client.stats()).flatMap(({ events }) => events);
    const alarms = events.filter(({ kind }) => kind === 'suspect' || kind === 'takeover');
    expect(alarms, JSON.stringify(alarms)).to.be.empty;
  }

  it('runs once under TLS, even twice in a row, and is named in the log meanwhile', async () => {
    await bench.darx(['certs', 'certs'], { cwd });
    const pem = (name: string) => readFileSync(join(cwd, 'certs', name));
    const { client, task, launcher } = await launch(
      '--tls-ca certs/ca.pem --tls-cert certs/server.pem --tls-key certs/server.key'.split(' '),
      { tls: { ca: pem('ca.pem'), cert: pem('client.pem'), key: pem('client.key') } },
    );
    const both = Promise.all([task.call.crunch(3000), task.call.crunch(3000)]);
    await launcher.printed(/blocked for 1000 ms by the handler crunch of agent "cruncher"/);
    expect(runs()).to.equal(1);
    expect(await both).to.deep.equal([1, 2]);

    expect(await task.call.crunchLater(2000)).to.equal(3);
    await launcher.printed(/blocked for 1000 ms .*Cruncher\.crunchLater \(/);
    expect(runs()).to.equal(3);
    await expectCalm(client);
  });

  it('does not end an embedded server, nor upset the name service that it hosts', async () => {
    const host = bench.start(process.execPath, ['host.mjs'], { cwd });
    ends.push(() => host.signalGroup('SIGKILL'));
    const [, names, address] = await host.printed(/^(darx:\S+) (\S+)$/m);
    for (const id of ['s2', 's3']) {
      const flags = ['--id', id, '--names', names!, '--listen', '127.0.0.1:0'];
      const server = bench.startDarx(['server', 'agents.mjs', ...flags], { cwd });
      ends.push(() => server.signalGroup('SIGKILL'));
      await server.printed(/listens on/);
    }
    const { client, task } = await open([address!]);
    await task.setLeaderAt('s1');
    expect(await task.call.crunch(3000)).to.equal(1);
    expect(runs()).to.equal(1);
    await client.startTask('Cruncher', 'another');
    await expectCalm(client);
  });

  describeWithEtcd('under etcd', () => {
    it('runs once', async () => {
      const etcd = await EtcdCluster.start({ members: 1 });
      ends.push(() => etcd.stop());
      const { client, task } = await launch(['--names', etcd.url]);
      expect(await task.call.crunch(4000)).to.equal(1);
      expect(runs()).to.equal(1);
      await client.startTask('Cruncher', 'another');
      await expectCalm(client);
    });
  });

  it('gets to finish on a later leader, if it takes longer than busyMs', async () => {
    const { task } = await launch(['--limit', 'busyMs=500']);
    expect(await task.call.crunch(4000)).to.equal(1);
    expect(runs()).to.be.within(2, 3);
  });

  it('is not blamed for a pause of the whole process', async () => {
    const { task, ready } = await launch(['--limit', 'stuckMs=2s']);
    const { leader } = await task.status();
    const pid = ready.servers.find(({ id }) => id === leader)!.pid!;
    await task.call.crunch(1000);
    process.kill(pid, 'SIGSTOP');
    await Promise.all([task.call.add(), sleep(3000)]);
    process.kill(pid, 'SIGCONT');
    await until(async () => (await task.status()).replicants.filter((one) => one.inSync)[2]);
    expect(isAlive(pid)).to.be.true;
  });

  it('is set aside if it never ends, and its processes are replaced', async () => {
    const limits = ['--limit', 'busyMs=1500', '--limit', 'stuckMs=8s'];
    // In memory, so that all is lost if the loop gets the last server before the first is back.
    const { client, task, launcher } = await launch(['--ephemeral', ...limits]);
    await refused(task.call.spin(), 'POISON_MESSAGE');
    await launcher.printed(/handler spin of agent "cruncher"\. That is the limit stuckMs/);
    await launcher.printed(/"event":"down".*SIGKILL/);
    await until(async () => (await client.servers()).every(({ up }) => up));
    expect(await task.deadLetters()).to.have.nested.property('[0].handler', 'spin');
    expect(await task.call.add()).to.equal(1);
  });

  it('meets a breakpoint once, which can be held past every limit', async () => {
    const limits = ['busyMs=1s', 'stuckMs=2s', 'lagMs=3s'].flatMap((one) => ['--limit', one]);
    const flags = ['--inspect', '--inspect-port', '0', ...limits];
    const { client, task, ready } = await launch(flags, undefined, 'active');
    const hits: (() => void)[] = [];
    for (const { inspector } of ready.servers) {
      const socket = new WebSocket(inspector!);
      const send = (method: string) => socket.send(JSON.stringify({ id: 1, method }));
      socket.addEventListener('message', ({ data }) => {
        if (JSON.parse(data).method === 'Debugger.paused') hits.push(() => send('Debugger.resume'));
      });
      await once(socket, 'open');
      send('Debugger.enable');
      await once(socket, 'message');
    }

    const halted = task.call.halt();
    const resume = await until(() => hits[0]);
    // The holding is what is tested. A client would take 7 s to find that it is not heard.
    await sleep(9000);
    resume();
    expect(await halted).to.equal('done');
    const stopped = task.call.stop();
    (await until(() => hits[1]))();
    expect(await stopped).to.equal(1);
    expect(await task.call.add()).to.equal(2);
    expect(hits).to.have.length(2);
    await expectCalm(client);
  });
});
