import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { main } from '../../src/cli/main.js';
import { connect, type DarxClient, type KeyedTask, type TaskStatus } from '../../src/index.js';
import { until } from '../support/until.js';
import { COUNTER, workbench } from './support.js';

const NOTES = `import { TaskShell } from 'darx';
export class Notes extends TaskShell {
  state = { kept: undefined as unknown };
  onStart(input: unknown) { this.state.kept = input; }
  echo(...args: unknown[]) { this.ctx.publish(args); return args; }
  fail(why: string) { throw new RangeError(why); }
}`;

describe('the commands of a client', () => {
  const bench = workbench();
  let cwd: string;
  let env: Record<string, string>;
  let client: DarxClient;

  before(async () => {
    cwd = bench.project({
      'agents/counter.ts': COUNTER,
      'agents/notes.ts': NOTES,
      'agents/order.ts': readFileSync(new URL('../http/agents.ts', import.meta.url), 'utf8'),
      'policy.ts': `export default () => ({ replicas: 2, reason: 'The module says so.' });`,
      'darx.yaml': 'agents: agents\nadaptive: { policy: policy.ts, intervalMs: 50ms }',
    });
    const { addresses } = await bench.launch(['--ephemeral', '--dashboard', 'off'], {
      cwd,
    });
    env = { DARX_CONNECT: addresses.join(',') };
    client = await connect(addresses);
  });
  after(() => client?.close());

  /** In this process, which spares a start of Node for each command. */
  async function darx(...args: string[]) {
    const printed = { stdout: '', stderr: '' };
    const writes = { stdout: process.stdout.write, stderr: process.stderr.write };
    for (const name of ['stdout', 'stderr'] as const) {
      process[name].write = (text) => Boolean((printed[name] += text));
    }
    try {
      const code = await main([...args, '--connect', env.DARX_CONNECT!]);
      return { code, ...printed };
    } finally {
      process.stdout.write = writes.stdout;
      process.stderr.write = writes.stderr;
    }
  }

  async function text(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await darx(...args);
    expect(code, stderr).to.equal(0);
    return stdout;
  }
  const json = async <T = TaskStatus>(...args: string[]) =>
    JSON.parse(await text(...args, '--json')) as T;

  it('starts an agent, and sends it messages', async () => {
    const status = await json(
      'start',
      'Counter',
      'hits',
      '--strategy',
      'Active',
      '--replicas',
      '2',
    );
    expect(status).to.include({ name: 'hits', strategy: 'active', replicas: 2 });
    await text('send', 'hits', 'add', '-2');
    const once = ['call', 'hits', 'add', '7', '--idempotency-key', 'k'];
    expect([await text(...once), await text(...once)]).to.deep.equal(['5\n', '5\n']);

    const [all, list, servers] = [await text('status'), await json('list'), await json('servers')];
    expect(all)
      .to.match(/^s3 +127\.0\.0\.1:\d+ +- +up +memory/m)
      .and.match(/^hits +Counter +active/m);
    expect(list).to.have.nested.property('0.name', 'hits');
    expect(servers).to.have.length(3);
  });

  it('carries values that JSON lacks, in both directions', async () => {
    const map = { $darx: 'Map', value: [[1, { $darx: 'BigInt', value: '2' }]] };
    await text('start', 'Notes', 'rich', '--input', JSON.stringify(map));
    const listener = bench.startDarx(['subscribe', 'rich', '--after', '0', '--json'], { cwd, env });
    expect(await client.findTask('rich').readState()).to.deep.equal({ kept: new Map([[1, 2n]]) });
    expect(await json('state', 'rich')).to.deep.equal({ kept: map });
    expect(await json('call', 'rich', 'echo', 'null', '""')).to.deep.equal([null, '']);
    await listener.printed(/^\{"serial":1,"event":\[null,""\]\}$/m);
    expect(await listener.signalGroup('SIGINT')).to.equal(0);
  });

  it('never passes on a terminal escape', async () => {
    const evil = 'a\u001b[2J\u009b\u202e\nb';
    await client.startTask('Notes', evil, { input: evil });
    const runs = [
      await darx('list'),
      await darx('status', evil),
      await darx('state', evil),
      await darx('call', evil, 'fail', JSON.stringify(evil)),
    ];
    for (const { stdout, stderr } of runs) {
      expect(stdout + stderr).to.include('a\\u001b[2J\\u009b\\u202e');
      expect((stdout + stderr).replaceAll('\n', '')).not.to.match(/[\p{Cc}\u202e]/u);
    }
    expect(JSON.parse(runs[2]!.stdout)).to.deep.equal({ kept: evil });
  });

  it('tells failures apart by exit code, in one line each', async () => {
    await Promise.all(['errors', 'asleep'].map((name) => client.startTask('Notes', name)));
    await client.findTask('asleep').suspend();
    const failures: [args: string[], code: number, message: string][] = [
      [['call', 'errors', 'fail', '"too far"'], 1, 'darx: RangeError: too far'],
      [['recover', 'errors', '--accept-loss'], 1, 'CONFLICT'],
      [['call', 'errors', 'echo', '{oops'], 2, 'Argument 1 must be JSON'],
      [['stats'], 2, "unknown command 'stats' (Did you mean"],
      [['job', 'errors'], 2, "argument 'id'. Usage: darx job [options] <name> <id>"],
      [['dead-letters', 'list', 'a', 'b'], 2, 'Usage: darx dead-letters list [options] <name>'],
      [['call', 'Notes/a', 'echo'], 4, 'To start a keyed agent from here, add --start.'],
      [['recover', 'errors'], 2, '--accept-loss'],
      [['call', 'errors', 'ecko'], 4, 'Did you mean "echo"?'],
      [['start', 'Countr', 'x'], 4, 'Did you mean "Counter"?'],
      [['status', 'nobody', '--json'], 4, '"code":"UNKNOWN_AGENT"'],
      [['call', 'asleep', 'echo', '--timeout', '1s'], 5, 'outcome unknown'],
    ];
    for (const [args, code, message] of failures) {
      const run = await darx(...args);
      expect(run, args.join(' ')).to.include({ code, stdout: '' });
      expect(run.stderr)
        .to.include(message)
        .and.match(/^.*\n$/);
    }
  });

  it('suspends, resumes and terminates', async () => {
    const task = await client.startTask('Counter', 'brief');
    await text('suspend', 'brief');
    expect((await task.status()).suspended).to.be.true;
    await text('resume', 'brief');
    expect((await task.status()).suspended).to.be.false;
    await text('terminate', 'brief');
    expect(await task.status().catch((error) => error.code)).to.equal('UNKNOWN_AGENT');
  });

  it('lists, resends and discards dead letters', async () => {
    const task = await client.startTask('Notes', 'post');
    await task.sendAsyncMessage('fail', 'no stamp');
    const first = await until(async () => (await task.deadLetters())[0]);
    expect(await text('dead-letters', 'list', 'post')).to.include('RangeError: no stamp');
    await text('dead-letters', 'resend', 'post', String(first.id));
    const second = await until(async () =>
      (await task.deadLetters()).find(({ id }) => id !== first.id),
    );
    await text('dead-letters', 'discard', 'post', String(second.id));
    expect(await task.deadLetters()).to.be.empty;
  });

  it("changes a group's policy", async () => {
    const task = await client.startTask('Counter', 'moved', { replicas: 1 });
    const first = (await task.status()).leader;
    const other = first === 's1' ? 's2' : 's1';
    expect((await json('replicate-to', 'moved', other)).replicants).to.have.length(2);
    expect(await json('set-leader', 'moved', other)).to.include({ leader: other });
    expect(await json('switch-strategy', 'moved', 'active')).to.include({ strategy: 'active' });
    expect((await json('kill-replicant', 'moved', first)).replicants).to.have.length(1);
    expect(await json('set-replicas', 'moved', '2')).to.include({ replicas: 2 });
    expect(await json('set-criticality', 'moved', '0.25')).to.include({ criticality: 0.25 });
  });

  it('shows the reason that a policy module gives', async () => {
    await text('start', 'Counter', 'judged', '--strategy', 'adaptive');
    await until(async () => /^why .*The module says so/m.test(await text('status', 'judged')));
  });

  it('drains a server, shows its progress, and undoes it', async () => {
    const serverNow = async () => (await client.servers()).find(({ id }) => id === 's3')!;
    const { code, stderr } = await bench.darx(['drain', 's3'], { cwd, env });
    expect(code, stderr).to.equal(0);
    expect(stderr).to.match(/^Draining s3: \d+ replicants? left/);
    await until(async () => (await serverNow()).replicants === 0);
    await text('drain', 's3', '--undo');
    await until(async () => !(await serverNow()).draining);
  });

  it("waits out a timeout that is too long for one of Node's timers", async () => {
    const args = ['backup', 'all.darx', '--timeout', '30d'];
    const { code, stderr } = await bench.darx(args, { cwd, env });
    expect(code, stderr).to.equal(0);
    expect(stderr).not.to.include('TimeoutOverflowWarning');
  });

  it('serves the dashboard of a running cluster', async () => {
    const dashboard = bench.startDarx(['dashboard', '--listen', '127.0.0.1:0'], { cwd, env });
    const [url] = await dashboard.printed(/http:\S+/);
    expect(await (await fetch(url)).text()).to.include('<title>');
    expect(await dashboard.signalGroup('SIGINT')).to.equal(0);
  });

  it('starts a keyed agent only when asked to, and shows its shards', async () => {
    const typo = await darx('call', 'Order/a', 'note', '1');
    expect([typo.code, typo.stderr.match(/--start/g)]).to.deep.equal([4, ['--start']]);
    expect((await darx('call', 'plain', 'note', '--start')).code).to.equal(2);
    expect(await text('call', 'Order/a', 'note', '1', '--start')).to.equal('1\n');
    await text('call', 'Order/b', 'label', '{"status": "paid"}', '--start');
    expect((await darx('call', 'Order/c', 'note', '1')).code).to.equal(4);

    expect(await text('status'))
      .to.match(/^Order +2 +2 +2$/m)
      .and.match(/^darx.shard\/Order\/00000000 +Order +passive/m);
    expect(await text('status', 'Order/b')).to.match(/in shard +darx.shard.*\nlabels +status=paid/);
    expect(await text('status', 'darx.shard/Order/00000000')).to.match(/agents?, \d awake/);
  });

  it('lists keyed agents by type, prefix and labels', async () => {
    for (const key of ['l1', 'l2', 'l3']) await client.task('Order', key).call.label({ n: key });
    const keys = async (...flags: string[]) =>
      (await json<KeyedTask[]>('list', '--type', 'Order', ...flags)).map(({ key }) => key);
    expect(await keys('--prefix', 'l')).to.deep.equal(['l1', 'l2', 'l3']);
    expect(await keys('--after', 'l1', '--max', '1')).to.deep.equal(['l2']);
    expect(await keys('--label', 'n=l1', '--label', 'other=x')).to.deep.equal([]);
    expect(await text('list', '--label', 'n=l2')).to.equal('AGENT     LABELS\nOrder/l2  n=l2\n');
    expect(await text('list')).to.include('darx list --type Order');
    expect((await darx('list', '--type', 'Ordre')).code).to.equal(4);
    expect((await darx('list', '--label', 'n')).code).to.equal(2);
  });

  it('begins a job, signals it, and follows its output to its result', async () => {
    const id = (await text('begin', 'Order/job', 'place', '--start')).trim();
    await until(async () => /waits for +paid/.test(await text('job', 'Order/job', id)));
    await text('signal', 'Order/job', 'paid', 'null');
    expect(await text('follow', 'Order/job', id, '--after', '1', '--json')).to.equal(
      '{"serial":2,"value":"paid"}\n{"result":null}\n',
    );
    await text('signal', 'Order/job', 'paid', '30');
    expect(await text('begin', 'Order/job', 'place', '--follow')).to.match(
      /^\S+\n\{"\$darx":"Set".*\n"paid"\n30\n$/,
    );
    expect((await darx('follow', 'Order/job', 'none')).code).to.equal(4);
  });

  it('shows which job holds an agent, and what it waits for', async () => {
    const job = await client.task('Order', 'held').begin.place();
    await until(async () => (await job.status()).state === 'waiting');
    expect(await text('status', 'Order/held')).to.match(
      new RegExp(`^handler +place\njob +${job.id}\nwaits for +paid\nuntil +\\d{4}-`, 'm'),
    );
    expect(await json('status', 'Order/held')).to.nested.include({ 'turn.job': job.id });
    await job.cancel();
    await until(async () => !/^handler/m.test(await text('status', 'Order/held')));
  });

  it('cancels a job, and ends an agent that is busy', async () => {
    const { id } = await json<{ id: string }>('begin', 'Order/busy', 'place', '--start');
    await text('cancel', 'Order/busy', id);
    const { code, stderr } = await darx('follow', 'Order/busy', id);
    expect([code, stderr.includes('CANCELLED')]).to.deep.equal([1, true]);
    await text('begin', 'Order/busy', 'place');
    await text('terminate', 'Order/busy', '--force');
    expect((await darx('status', 'Order/busy')).code).to.equal(4);
  });

  it('does not claim to have ended a keyed agent that does not exist', async () => {
    await client.task('Order', 'brief').call.note(1);
    expect(await darx('terminate', 'Order/breif')).to.include({ code: 4, stdout: '' });
    expect(await text('terminate', 'Order/brief')).to.equal('Order/brief is terminated.\n');
  });

  it('drains the shards off a server', async () => {
    await text('drain', 's3');
    const servers = (await client.listShards()).flatMap(({ replicants }) => replicants);
    expect(servers.map(({ server }) => server))
      .to.include('s1')
      .and.not.include('s3');
    await text('drain', 's3', '--undo');
  });
});
