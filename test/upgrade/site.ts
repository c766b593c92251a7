/** A name server and three servers, each a process of either build, as a supervisor would run them. */
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import type { DarxClient, RemoteTask } from 'darx';
import { Running, workbench } from '../cli/support.js';
import { until } from '../support/until.js';
import type { Build } from './builds.js';

export const SERVERS = ['s1', 's2', 's3'];
const AGENTS = fileURLToPath(new URL('programs/agents.ts', import.meta.url));

export class Site {
  private readonly addresses = new Map<string, string>();
  private readonly running = new Map<string, Running>();
  private readonly runs: { title: string; run: Running }[] = [];
  private readonly clients: DarxClient[] = [];

  constructor(readonly folder: string) {}

  /** Starts a server, or `names`. One that ran before keeps its folder and its address. */
  async start(id: string, build: Build): Promise<void> {
    const role =
      id === 'names'
        ? ['names']
        : ['server', AGENTS, '--id', id, '--names', `darx://${this.addresses.get('names')}`];
    const place = [
      ...['--listen', this.addresses.get(id) ?? '127.0.0.1:0'],
      ...['--data', join(this.folder, id)],
    ];
    const run = new Running(process.execPath, [build.bin, ...role, ...place], {
      cwd: this.folder,
      env: { BUILD: build.name },
    });
    this.running.set(id, run);
    this.runs.push({ title: `${id} of ${build.name}`, run });
    this.addresses.set(id, (await run.printed(/listens on \D*([\d.:]+) \(pid/))[1]!);
  }

  async startAll(build: Build): Promise<void> {
    await this.start('names', build);
    await Promise.all(SERVERS.map((id) => this.start(id, build)));
  }

  async stop(id: string): Promise<void> {
    expect(await this.running.get(id)!.signalGroup('SIGTERM'), `exit of ${id}`).to.equal(0);
  }

  async kill(...ids: string[]): Promise<void> {
    const ends = await Promise.all(ids.map((id) => this.running.get(id)!.signalGroup('SIGKILL')));
    expect(ends, `ends of ${ids}`).to.deep.equal(ids.map(() => 'SIGKILL'));
  }

  async connect(build: Build): Promise<DarxClient> {
    const client = await build.darx.connect(SERVERS.map((id) => this.addresses.get(id)!));
    this.clients.push(client);
    return client;
  }

  get logs(): string {
    return this.runs.map(({ title, run }) => `--- ${title}\n${run.stderr.slice(-3000)}`).join('');
  }

  async close(): Promise<void> {
    await Promise.all(this.runs.map(({ run }) => run.signalGroup('SIGKILL')));
    await Promise.all(this.clients.map((client) => client.close()));
  }
}

/** Call it inside `describe`. Sites end with their test, and show their logs if it fails. */
export function sites(): (folder?: string) => Site {
  const open: Site[] = [];
  async function closeAll(failed: boolean): Promise<void> {
    for (const site of open.splice(0)) {
      if (failed) console.error(site.logs);
      await site.close();
    }
  }
  afterEach(function () {
    return closeAll(this.currentTest?.state === 'failed');
  });
  // Only a `before` that fails leaves any.
  after(() => closeAll(true));
  const bench = workbench();
  return (folder = bench.folder()) => {
    open.push(new Site(folder));
    return open.at(-1)!;
  };
}

/** Waits until each group has all its replicants, in sync unless they are periodic. */
export async function whole(...tasks: Pick<RemoteTask, 'name' | 'status'>[]): Promise<void> {
  for (const task of tasks) {
    const isWhole = async () => {
      const { replicants, replicas } = await task.status();
      return replicants.filter((one) => one.inSync || one.updateEveryMs).length === replicas;
    };
    await until(isWhole, {
      goal: `the group of ${task.name} to be whole`,
      everyMs: 50,
      timeoutMs: 40_000,
    });
  }
}
