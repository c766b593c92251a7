/**
 * `npm start`: kills the leaders of two busy counters, and measures what that costs their callers.
 *
 * Every call adds one and gets the new count, so the replies must be 1, 2, 3, … with none twice and
 * none missing. A count that comes twice shows a lost message, and a gap one that ran twice.
 */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type DarxClient, type RemoteTask } from '../index.js';
import { reportFailure } from './failure.js';
import { LocalCluster } from './launcher/cluster.js';
import { PACKAGE_ROOT } from './manifest.js';
import { print, printTable } from './output.js';
import { aborted, exit, ignoreClosedOutput, INTERRUPTED, interruption } from './process.js';

const CALLERS = 16;
const LOAD_MS = 1500;
const STRATEGIES = ['active', 'passive'] as const;

/** Calls an agent without a break, until `stop`. */
class Load {
  private readonly replies: number[] = [];
  private readonly callers: Promise<unknown>;
  private stopping = false;
  private pauseMs = 0;

  constructor(readonly task: RemoteTask) {
    this.callers = Promise.all(Array.from({ length: CALLERS }, () => this.keepCalling()));
    // `stop` reports it.
    this.callers.catch(() => {});
  }

  async stop() {
    this.stopping = true;
    await this.callers;
    const applied = (await this.task.sendSyncMessage('get')) as number;
    const distinct = new Set(this.replies.filter((count) => count <= applied)).size;
    return {
      acknowledged: this.replies.length,
      applied,
      lost: this.replies.length - distinct,
      doubled: applied - distinct,
      pause: `${Math.round(this.pauseMs)} ms`,
    };
  }

  private async keepCalling(): Promise<void> {
    while (!this.stopping) {
      const start = performance.now();
      this.replies.push((await this.task.sendSyncMessage('add', 1)) as number);
      this.pauseMs = Math.max(this.pauseMs, performance.now() - start);
    }
  }
}

async function inSync(task: RemoteTask): Promise<string> {
  for (;;) {
    const { leader, replicants } = await task.status();
    if (replicants.filter((one) => one.inSync).length === 3) return leader;
    await sleep(50);
  }
}

async function crashUnderLoad(
  cluster: LocalCluster,
  darx: DarxClient,
  strategy: (typeof STRATEGIES)[number],
) {
  const task = await darx.startTask('Counter', `${strategy}-counter`, { strategy, replicas: 3 });
  const leader = await inSync(task);
  print(`${task.name}: ${CALLERS} callers add to it, and ${leader} leads.`);
  const load = new Load(task);
  await sleep(LOAD_MS);

  const victim = cluster.server((await task.status()).leader);
  print(`  kill -9 ${victim.pid} (${victim.id})`);
  victim.kill();
  await sleep(LOAD_MS);
  const result = await load.stop();
  print(`  ${(await task.status()).leader} has taken over. Restarting ${victim.id}.`);
  await victim.restart();
  return { agent: task.name, ...result };
}

async function demonstrate(cluster: LocalCluster): Promise<number> {
  await cluster.started;
  printTable(cluster.processes.map(({ id, address, pid }) => [id, address, `pid ${pid}`]));
  print('');
  const darx = await connect(cluster.addresses);
  const results = [];
  for (const strategy of STRATEGIES) results.push(await crashUnderLoad(cluster, darx, strategy));
  await darx.close();

  print('');
  printTable(results.map(Object.values), Object.keys(results[0]!));
  const exact = results.every((one) => one.applied > 0 && one.lost === 0 && one.doubled === 0);
  print('');
  print(exact ? 'Every acknowledged message was applied exactly once.' : 'FAILED: they disagree.');
  if (exact) print('To run a cluster yourself: npx darx launch agents/counter.ts');
  return exact ? 0 : 1;
}

async function main(): Promise<number> {
  const agents = join(PACKAGE_ROOT, 'agents/counter.ts');
  const cluster = new LocalCluster({
    values: { agents, port: 0, ephemeral: true, 'log.level': 'error' },
    folder: PACKAGE_ROOT,
    stdout: 1,
    report() {},
  });
  const overdue = sleep(60_000).then(() => Promise.reject(new Error('The demo did not finish.')));
  try {
    return (
      (await Promise.race([demonstrate(cluster), aborted(interruption()), overdue])) ?? INTERRUPTED
    );
  } catch (error) {
    return reportFailure(error, false);
  } finally {
    await cluster.close();
  }
}

ignoreClosedOutput();
void main().then(exit);
