/** The built package under `darx launch`, with its default settings. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { each, payload, until } from '../measure.js';

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const { connect } = await import(path('../../../dist/index.js'));

/** Copies the agents to where their `darx` is that build. */
function agentsFor(build, folder) {
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(build.root, join(folder, 'node_modules', 'darx'));
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  for (const file of ['agents.js', 'rows-agent.js'])
    copyFileSync(path(`../${file}`), join(folder, file));
  return join(folder, 'agents.js');
}

/** `build` is one of test/upgrade/builds.ts, to run in the place of this one. */
export async function launchDarx({ disk = false, names = undefined, build = undefined } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'darx-bench-'));
  const bin = build?.bin ?? path('../../../dist/cli/bin.js');
  const agents = build ? agentsFor(build, folder) : path('../agents.js');
  const flags = ['--json', '--port', '0', '--dashboard', 'off', '--log-level', 'error'];
  flags.push(
    ...(disk ? ['--data', folder] : ['--ephemeral']),
    ...(names ? ['--names', names] : []),
  );
  const pids = new Map();
  /** When the launcher last started each server again, on `performance.now()`. */
  const restartedAt = new Map();
  let launcher, client;

  async function start() {
    launcher = spawn(process.execPath, [bin, 'launch', agents, ...flags], {
      cwd: folder,
      stdio: ['ignore', 'pipe', 'inherit'],
      env: { ...process.env, NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --expose-gc` },
    });
    const addresses = await new Promise((resolve, reject) => {
      launcher.on('exit', (code) => reject(new Error(`darx launch ended with ${code}.`)));
      createInterface(launcher.stdout).on('line', (line) => {
        const event = JSON.parse(line);
        if (event.event === 'down') {
          pids.delete(event.id);
          restartedAt.set(event.id, performance.now() + event.restartInMs);
        }
        if (event.event === 'up') pids.set(event.id, event.pid);
        if (event.event !== 'ready') return;
        for (const { id, pid } of event.servers) pids.set(id, pid);
        resolve(event.servers.map(({ address }) => address));
      });
    });
    client = await (build?.darx.connect ?? connect)(addresses);
  }

  async function halt() {
    await client.close();
    if (launcher.kill('SIGINT')) await once(launcher, 'exit');
  }

  await start();
  let groups = 0;

  return {
    get client() {
      return client;
    },
    pids,
    restartedAt,
    /** Ends every process and the client, and keeps the data for `start`. */
    halt,
    start,

    /** Starts agents, and spreads writes over them in turn. */
    async subject({ agents = 1, type = 'Register', strategy = 'passive' } = {}) {
      const prefix = `group ${++groups}`;
      const tasks = [];
      await each(
        agents,
        async (i) => (tasks[i] = await client.startTask(type, `${prefix}/${i}`, { strategy })),
      );
      let sent = 0;
      return {
        tasks,
        write: () => tasks[sent++ % agents].call.write(payload()),
        /** Call it when no write is in flight. */
        async verify() {
          let applied = 0;
          await each(agents, (i) => tasks[i].call.writes().then((writes) => (applied += writes)));
          assert.equal(applied, sent, 'What was acknowledged is not what was applied.');
        },
      };
    },

    /** Waits until all servers run, and every agent has its three replicants. */
    whole: () =>
      until(async () => {
        const servers = await client.servers();
        const agents = servers.reduce((sum, { leaders }) => sum + leaders, 0);
        return (
          ['s1', 's2', 's3'].every((id) => pids.has(id)) &&
          servers.every(({ up, replicants }) => up && replicants === agents)
        );
      }),

    /** Reads `cpuMs` or `liveBytes` of each server, from the gauge in agents.js. */
    async gauge(what) {
      writeFileSync(join(folder, 'gauge'), what);
      const read = async (id) => {
        const file = join(folder, `${pids.get(id)}.json`);
        rmSync(file, { force: true });
        process.kill(pids.get(id), 'SIGUSR2');
        await until(() => existsSync(file));
        return JSON.parse(readFileSync(file, 'utf8'))[what];
      };
      return Promise.all(['s1', 's2', 's3'].map(read));
    },

    /** Each server's resident memory, without mapped files. It needs Linux. */
    ownBytes: () =>
      ['s1', 's2', 's3'].map((id) => {
        const status = readFileSync(`/proc/${pids.get(id)}/status`, 'utf8');
        return 1024 * Number(/^RssAnon:\s*(\d+)/m.exec(status)[1]);
      }),

    /** The `Stats` of the files in the data folder of a server, or of `names`. */
    files: (id) =>
      readdirSync(join(folder, id), { recursive: true })
        .map((file) => statSync(join(folder, id, file), { throwIfNoEntry: false }))
        .filter((stats) => stats?.isFile()),

    /** Keeps the launcher from restarting any server until `work` is done. */
    async withoutRestarts(work) {
      launcher.kill('SIGSTOP');
      try {
        return await work();
      } finally {
        launcher.kill('SIGCONT');
      }
    },

    async eventCount(kind) {
      return (await client.stats()).reduce(
        (sum, { eventCounts }) => sum + (eventCounts[kind] ?? 0),
        0,
      );
    },

    async stop() {
      await halt();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
