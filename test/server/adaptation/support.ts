import { expect } from 'chai';
import { TaskShell, type RemoteTask, type StartOptions, type TaskSummary } from 'darx';
import { simulate, type SimulationOptions, type TestCluster } from 'darx/testing';

export class Worker extends TaskShell {
  state = { count: 0 };

  add(): number {
    return ++this.state.count;
  }

  ask(other: string): Promise<number> {
    return this.ctx.findTask<Worker>(other).call.add();
  }

  declare(criticality: number): void {
    this.ctx.setCriticality(criticality);
  }
}

/** For long stretches of virtual time in which nothing hangs, so that heartbeats cost little. */
export const RARE_HEARTBEATS = { heartbeatMs: 5000, suspectMinMs: 20_000, suspectMaxMs: 30_000 };

export function run(
  options: Partial<SimulationOptions>,
  scenario: (cluster: TestCluster) => Promise<unknown>,
) {
  return simulate({ agents: [Worker], latencyMs: 1, ...options }, scenario);
}

export function startMany(
  cluster: TestCluster,
  count: number,
  options: StartOptions = {},
  prefix = 'w',
): Promise<RemoteTask<Worker>[]> {
  const start = (_: unknown, i: number) => cluster.client.startTask(Worker, prefix + i, options);
  return Promise.all(Array.from({ length: count }, start));
}

export function serversOf({ replicants }: TaskSummary): string[] {
  return replicants.map(({ server }) => server).sort();
}

export async function backupsOf(task: Pick<RemoteTask, 'status'>): Promise<string[]> {
  const status = await task.status();
  return serversOf(status).filter((server) => server !== status.leader);
}

/** Calls without a break, and checks each reply. The result stops that, and gives the longest wait. */
export function keepCalling(
  cluster: TestCluster,
  task: RemoteTask<Worker>,
  pauseMs = 20,
): () => Promise<number> {
  let going = true;
  const calling = (async () => {
    let longestMs = 0;
    for (let count = await task.call.add(); going; await cluster.sleep(pauseMs)) {
      const began = cluster.clock.monotonic();
      expect(await task.call.add()).to.equal(++count);
      longestMs = Math.max(longestMs, cluster.clock.monotonic() - began);
    }
    return longestMs;
  })();
  return () => {
    going = false;
    return calling;
  };
}

/** The bytes that cross the network in a stretch of time. Heartbeats have none. */
export async function bytesIn(cluster: TestCluster, ms: number): Promise<number> {
  const before = cluster.traffic().bytes;
  await cluster.sleep(ms);
  return cluster.traffic().bytes - before;
}
