import { expect } from 'chai';
import { TaskShell, type DarxError, type RemoteTask } from 'darx';
import { simulate, type TestCluster } from 'darx/testing';

class Counter extends TaskShell {
  state = { n: 0, ballast: [] as string[] };
  add() {
    this.ctx.publish(++this.state.n);
    return this.state.n;
  }
  fill(parts: number) {
    for (let i = 0; i < parts; i++) this.state.ballast.push(String(i).padEnd(1000));
  }
}

type Task = RemoteTask<Counter>;

const story = (title: string, scenario: (cluster: TestCluster) => Promise<void>, more = {}) =>
  it(title, () =>
    simulate({ agents: [Counter], seeds: 2, latencyMs: 1, varyLimits: false, ...more }, scenario),
  );

async function watch(task: Task) {
  const events: unknown[] = [];
  await task.subscribe((event) => events.push(event));
  return { events, mirror: await task.mirror() };
}

/** Cuts the leader off from all but the clients, and waits for its successor. */
async function depose(cluster: TestCluster, task: Task) {
  await cluster.settled();
  const old = await cluster.leaderOf(task);
  await cluster.partition(old, ['names', ...cluster.servers.filter((id) => id !== old)]);
  await cluster.sleep(5000);
  return old;
}

async function failure(cluster: TestCluster, work: Promise<unknown>, withinMs: number) {
  const error = work.then(
    () => 'it succeeded',
    (error: DarxError) => error,
  );
  const result = await Promise.race([error, cluster.sleep(withinMs).then(() => 'it hangs')]);
  if (typeof result === 'string') expect.fail(result);
  return result;
}

describe('watchers under a fault that lasts', () => {
  for (const strategy of ['passive', 'quorum'] as const) {
    story(`leave an idle ${strategy} leader that is deposed and does not know`, async (cluster) => {
      const task = await cluster.client.startTask(Counter, 'x', { strategy });
      // With a client each, some know no server but the one that is cut off.
      const watchers = [];
      for (let i = 0; i < 4; i++) {
        watchers.push(await watch((await cluster.connect()).findTask<Counter>('x')));
      }
      await task.call.add();
      await depose(cluster, task);
      await task.call.add();
      await task.call.add();
      for (const { events, mirror } of watchers) {
        await cluster.until(() => events.length >= 3 && mirror.state.n === 3, {
          timeoutMs: 20_000,
        });
        expect(events).to.deep.equal([1, 2, 3]);
      }
      await cluster.heal();
    });
  }

  story('sync and status reach the successor at once', async (cluster) => {
    const task = await cluster.client.startTask(Counter, 'x');
    const { mirror } = await watch(task.with({ timeoutMs: 3000 }));
    const old = await depose(cluster, task);
    await task.call.add();
    await mirror.sync();
    expect(mirror.state.n).to.equal(1);
    expect((await task.status()).leader).to.not.equal(old);
    await cluster.heal();
  });

  story('miss nothing while the name service is down', async (cluster) => {
    const task = await cluster.client.startTask(Counter, 'x');
    const { events, mirror } = await watch(task);
    const { state } = mirror;
    await cluster.settled();
    await cluster.isolate('names');
    for (let n = 1; n <= 3; n++) {
      await cluster.sleep(17_000);
      await task.call.add();
      await cluster.until(() => events.length >= n && mirror.state.n === n, { timeoutMs: 1000 });
    }
    expect(events).to.deep.equal([1, 2, 3]);
    expect(mirror.state, 'it was not taken anew').to.equal(state);
    await cluster.heal();
  });
});

describe('an operation under a fault that lasts', () => {
  async function blocked(cluster: TestCluster, timeoutMs?: number, signal?: AbortSignal) {
    const plain = await cluster.client.startTask(Counter, 'x', { strategy: 'quorum' });
    const task = plain.with({ timeoutMs, signal });
    const mirror = await task.mirror();
    const leader = await cluster.leaderOf(task);
    const backups = cluster.servers.filter((id) => id !== leader);
    for (const backup of backups) await cluster.crash(backup);
    const operations: Record<string, () => Promise<unknown>> = {
      readState: () => task.readState(),
      mirror: () => task.mirror(),
      sync: () => mirror.sync(),
      subscribe: () => task.subscribe(() => {}),
      inspect: () => task.inspect(),
      deadLetters: () => task.deadLetters(),
      setReplicas: () => task.setReplicas(2),
      terminate: () => task.terminate(),
    };
    return { backups, operations: Object.entries(operations) };
  }

  for (const [timeoutMs, code, withinMs] of [
    [3000, 'TIMEOUT', 3010],
    [undefined, 'UNAVAILABLE', 35_000],
  ] as const) {
    story(`ends with ${code}, and names the servers that it waits for`, async (cluster) => {
      const { backups, operations } = await blocked(cluster, timeoutMs);
      const check = async ([name, operation]: (typeof operations)[number]) => {
        const error = await failure(cluster, operation(), withinMs);
        expect(error.code, name).to.equal(code);
        expect(error.message, name).to.include(backups[0]);
      };
      await Promise.all(operations.map(check));
      await cluster.heal();
    });
  }

  story('ends when its signal aborts', async (cluster) => {
    const controller = new AbortController();
    const { operations } = await blocked(cluster, undefined, controller.signal);
    const errors = operations.map(([, operation]) => failure(cluster, operation(), 200));
    await cluster.sleep(100);
    controller.abort();
    for (const error of await Promise.all(errors)) expect(error.code).to.equal('ABORTED');
    await cluster.heal();
  });

  story(
    'says that it waits for a disk that hangs',
    async (cluster) => {
      const { client, servers } = cluster;
      const task = await client.startTask(Counter, 'x');
      await cluster.slowDisk(servers[0]!, 100_000);
      const works = [task.readState(), task.inspect(), client.startTask(Counter, 'y')];
      for (const error of await Promise.all(works.map((work) => failure(cluster, work, 45_000)))) {
        expect(error.code).to.equal('UNAVAILABLE');
        expect(error.message).to.include('disk');
      }
      await cluster.heal();
    },
    { servers: 1 },
  );

  story('says that a change waits for the name service', async (cluster) => {
    const task = await cluster.client.startTask(Counter, 'x');
    await cluster.isolate('names');
    const error = await failure(cluster, task.setReplicas(2), 45_000);
    expect(error.code).to.equal('UNAVAILABLE');
    expect(error.message).to.include('name service');
    await cluster.heal();
  });

  story(
    'outlasts the default limits while a transfer goes on',
    async (cluster) => {
      const task = await cluster.client.startTask(Counter, 'x', { replicas: 1 });
      await task.call.fill(1000);
      const leader = await cluster.leaderOf(task);
      const joiner = cluster.servers.find((id) => id !== leader)!;
      await cluster.delay(leader, [joiner, 'client'], 200);
      const { clock } = cluster.client;
      for (const work of [() => task.readState(), () => task.replicateTo(joiner)]) {
        const began = clock.monotonic();
        await work();
        expect(clock.monotonic() - began).to.be.above(40_000);
      }
      await cluster.heal();
    },
    { seeds: 1, limits: { chunkBytes: 1000, callTimeoutMs: 20_000 } },
  );
});
