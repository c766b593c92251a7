/** grpcurl, which knows only reflection, and Python, which knows only the proto, against real processes. */
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { dirname, delimiter, join } from 'node:path';
import { expect } from 'chai';
import { ROOT, workbench, writeFiles, type Running } from '../cli/support.js';
import { until } from '../support/until.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');
const works = (command: string, ...args: string[]) => spawnSync(command, args).status === 0;

const TOKEN = 'a-token-for-tests';
const HAS_GRPCURL = works('grpcurl', '-version');
/** Debian's packages are for the system's own Python. */
const PYTHON = ['/usr/bin/python3', 'python3'].find((one) => works(one, '-c', 'import grpc_tools'));
const needs = (present: unknown) => (present ? it : it.skip);

describe('real gRPC clients', function () {
  this.timeout(120_000);
  const bench = workbench();
  let launcher: Running | undefined;
  afterEach(() => launcher?.signalGroup('SIGKILL'));

  /** Three servers with disks, under TLS and a token. */
  async function secureCluster() {
    const cwd = bench.project({ 'agents/tally.ts': read('test/grpc/agents.ts') });
    await bench.darx(['certs', 'certs'], { cwd });
    const tls = [
      '--tls-ca=certs/ca.pem',
      '--tls-cert=certs/server.pem',
      '--tls-key=certs/server.key',
    ];
    const launched = await bench.launch(['agents', ...tls], { cwd, env: { DARX_TOKEN: TOKEN } });
    launcher = launched.launcher;
    const access = ['-cacert', 'certs/ca.pem', '-H', `authorization: Bearer ${TOKEN}`];
    return { cwd, access, servers: launched.ready.servers };
  }

  function compile(cwd: string): Promise<string> {
    const protos = ['darx/v1/agents.proto', 'darx/v1/transport.proto'];
    const flags = ['-Inode_modules/darx/proto', '--python_out=.', '--grpc_python_out=.'];
    return bench.succeed(PYTHON!, ['-m', 'grpc_tools.protoc', ...flags, ...protos], { cwd });
  }

  const python = (cwd: string, script: string, ...args: string[]) =>
    bench.succeed(PYTHON!, [join(ROOT, 'test/grpc', script), ...args], {
      cwd,
      env: { PYTHONPATH: cwd },
    });

  needs(HAS_GRPCURL && PYTHON)('run the examples of the manual', async () => {
    const blocks = [...read('docs/grpc.md').matchAll(/^```(\w+)\n([^]*?)^```$/gm)];
    const cwd = bench.project();
    for (const [, , text] of blocks) {
      const path = /^(?:\/\/|#) (\S+)\n/.exec(text!)?.[1];
      if (path) writeFiles(cwd, { [path]: text! });
    }
    const launched = await bench.launch(['agents'], { cwd });
    launcher = launched.launcher;
    const env = { PATH: `${dirname(PYTHON!)}${delimiter}${process.env.PATH}` };
    const sessions = blocks.filter(([, language]) => language === 'console');
    const steps = sessions.flatMap(([, , text]) => text!.split(/^\$ /m).slice(1));
    expect(steps).to.have.length.above(3);
    for (const step of steps) {
      const [command, ...output] = step.split('\n');
      const line = command!.replace('127.0.0.1:6789', launched.addresses[0]!);
      expect(await bench.succeed('sh', ['-c', line], { cwd, env })).to.equal(output.join('\n'));
    }
  });

  needs(HAS_GRPCURL && PYTHON)('get by reflection what protoc makes of the protos', async () => {
    const { cwd, access, servers } = await secureCluster();
    const describe = [...access, '-protoset-out', 'all.pb', servers[0]!.address, 'describe'];
    await Promise.all([bench.succeed('grpcurl', describe, { cwd }), compile(cwd)]);
    expect((await python(cwd, 'reflection.py', 'all.pb')).trim().split('\n')).to.have.members([
      'darx/v1/agents.proto',
      'darx/v1/transport.proto',
      'google/protobuf/struct.proto',
      'grpc/health/v1/health.proto',
    ]);
  });

  needs(HAS_GRPCURL)(
    'grpcurl retries and resumes elsewhere when its server, the leader, dies',
    async () => {
      const { cwd, access, servers } = await secureCluster();
      const agent = 'Tally/a';
      const open = (at: { address: string }, method: string, request: object, flags = access) => {
        const body = JSON.stringify({ agent, ...request });
        return bench.start(
          'grpcurl',
          [...flags, '-d', body, at.address, `darx.v1.Agents/${method}`],
          { cwd },
        );
      };
      const replies = ({ stdout }: Running) =>
        JSON.parse(`[${stdout.replace(/^\}\n\{/gm, '},{')}]`);
      const ask = async (...args: Parameters<typeof open>) => {
        const running = open(...args);
        expect(await running.ended, running.stderr).to.equal(0);
        return replies(running)[0];
      };
      const collect = { handler: 'collect', idempotency_key: 'once' };

      const stranger = open(servers[0]!, 'Call', collect, access.slice(0, 2));
      await stranger.printed(/Unauthenticated/);
      const map = { $darx: 'Map', value: [['a', [null, true, { b: 1.5 }]]] };
      const echoed = await ask(servers[0]!, 'Call', { handler: 'echo', args: [map] });
      expect(echoed).to.deep.equal({ result: map });
      const failed = open(servers[0]!, 'Call', { handler: 'fail', args: ['No.', {}] }, [
        '-v',
        ...access,
      ]);
      await failed.printed(/darx-code: HANDLER_ERROR/);

      const { leader } = await ask(servers[0]!, 'Status', {});
      const own = servers.find(({ id }) => id === leader)!;
      const [spare, other] = servers.filter((server) => server !== own);
      const [cut, whole] = [own, other!].map((at) => open(at, 'Events', { after: 0 }));
      const lost = open(own, 'Call', collect);
      await Promise.all([cut!, whole!].map((stream) => stream.printed(/"event": 1\n\}/)));
      const waiting = open(other!, 'Call', collect);
      process.kill(own.pid!, 'SIGKILL');
      await Promise.all([cut!, lost].map((rpc) => rpc.printed(/Unavailable/)));

      const resumed = open(spare!, 'Events', { after: replies(cut!).at(-1).serial });
      await ask(spare!, 'Signal', { name: 'go', value: 5 });
      expect(await ask(spare!, 'Call', collect)).to.deep.equal({ result: 6 });
      await waiting.ended;
      expect(replies(waiting)).to.deep.equal([{ result: 6 }]);
      await until(() => [resumed, whole!].every(({ stdout }) => /"event": 6\n\}/.test(stdout)));
      const events = [1, 6].map((event, i) => ({ serial: String(i + 1), event }));
      expect([...replies(cut!), ...replies(resumed)]).to.deep.equal(events);
      expect(replies(whole!)).to.deep.equal(events);
      expect(await ask(spare!, 'Call', { handler: 'read' })).to.deep.equal({ result: 6 });
    },
  );

  for (const agent of ['named', 'Tally/keyed']) {
    for (const victim of ['own', 'other']) {
      const whose = victim === 'own' ? "the client's own server" : 'another server';
      needs(PYTHON)(
        `Python follows "${agent}" through a kill of its leader, ${whose}`,
        async () => {
          const { cwd, servers } = await secureCluster();
          await compile(cwd);
          const args = [agent, victim, JSON.stringify(servers), 'certs/ca.pem', TOKEN];
          const { failures, ...seen } = JSON.parse(await python(cwd, 'takeover.py', ...args));
          expect(failures).to.deep.equal(Array(victim === 'own' ? 4 : 0).fill('UNAVAILABLE'));
          expect(seen).to.deep.equal({
            result: 'Hello',
            added: 5,
            count: 115,
            events: [5, 15, 115].map((event, i) => ({ serial: i + 1, event })),
            parts: [
              { serial: 1, value: 'Hel' },
              { serial: 2, retracts: ['1'] },
              { serial: 3, value: 'Hel' },
              { serial: 4, value: 'lo' },
            ],
          });
        },
      );
    }
  }
});
