/** `darx launch`, from the first process to the last. */
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import type { DarxClient } from '../../index.js';
import { openClient } from '../client-command.js';
import { openDashboard } from '../commands/dashboard.js';
import type { Config } from '../config/resolve.js';
import type { TaskEntry, Values } from '../config/settings.js';
import { aborted, interruption } from '../process.js';
import { startTask } from '../start-task.js';
import { LocalCluster } from './cluster.js';
import { reporter, type Report } from './report.js';
import type { SourceWatcher } from './watch.js';

/** How long a reload waits for the groups to take a server back before it restarts the next. */
const HEAL_MS = 3000;

export async function launchCluster(config: Config, json: boolean): Promise<void> {
  const { values, folder } = config;
  const signal = interruption();
  const report = reporter(json);
  const watcher = values.watch ? await watchSources(values) : undefined;
  const cluster = new LocalCluster({ values, folder, report, stdout: json ? 2 : 1 });
  let client: DarxClient | undefined;

  async function serve(): Promise<void> {
    // The client's code loads while the servers start.
    await Promise.all([cluster.started, import('../../index.js')]);
    const darx = (client = await openClient(cluster.addresses, values));
    await Promise.all(config.tasks.map((entry) => startListed(darx, entry)));
    const dashboard =
      values.dashboard === false ? undefined : await openDashboard(darx, values, cluster.control);
    if (signal.aborted) return;
    report({
      event: 'ready',
      pid: process.pid,
      names: cluster.names && { address: cluster.names.address, pid: cluster.names.pid },
      servers: cluster.servers.map(({ id, address, pid, inspector }) => ({
        id,
        address,
        pid,
        inspector,
      })),
      dashboard: dashboard?.url,
      tasks: config.tasks.map(({ name }) => name),
      watch: Boolean(watcher),
    });
    while (await watcher?.changed(signal)) await reload(cluster, darx, report, signal);
    await aborted(signal);
  }

  try {
    await Promise.race([aborted(signal), serve()]);
  } finally {
    await Promise.all([client?.close(), cluster.close()]);
  }
}

async function watchSources(values: Values): Promise<SourceWatcher> {
  const { SourceWatcher } = await import('./watch.js');
  const paths = [values.agents, values['adaptive.policy']];
  return new SourceWatcher(paths.filter((path) => path !== undefined));
}

async function startListed(darx: DarxClient, entry: TaskEntry): Promise<void> {
  try {
    await startTask(darx, entry);
  } catch (error) {
    const code = error instanceof DarxError ? error.code : 'INVALID_ARGUMENT';
    const message = `${entry.where}: cannot start "${entry.name}": ${messageOf(error)}`;
    throw new DarxError(code, message, { cause: error });
  }
}

/** A rolling restart. Servers that are down go first, so that it never stops the only one up. */
async function reload(
  cluster: LocalCluster,
  darx: DarxClient,
  report: Report,
  signal: AbortSignal,
) {
  report({ event: 'reloading' });
  const isUp = ({ state }: { state: string }) => state === 'running';
  try {
    for (const server of cluster.servers.toSorted((a, b) => Number(isUp(a)) - Number(isUp(b)))) {
      await server.restart();
      await healed(darx, cluster.servers.filter(isUp).length);
    }
    if (!signal.aborted) report({ event: 'reloaded' });
  } catch (error) {
    if (!signal.aborted) report({ event: 'reload-failed', cause: messageOf(error) });
  }
}

/** It only spares callers a wait: the state is on disk, so going on without it loses nothing. */
async function healed(darx: DarxClient, serversUp: number): Promise<void> {
  const deadline = performance.now() + HEAL_MS;
  while (performance.now() < deadline) {
    const lists = await Promise.all([darx.listTasks(), darx.listShards()]).catch(() => undefined);
    const whole = lists
      ?.flat()
      .every(
        ({ replicants, replicas }) =>
          replicants.filter((one) => one.inSync || one.updateEveryMs !== undefined).length >=
          Math.min(replicas, serversUp),
      );
    if (whole) return;
    await sleep(50);
  }
}
