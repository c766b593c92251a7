/** While a fault lasts, an agent serves if it can, and says what it waits for if it cannot. */
import { expect } from 'chai';
import { PassiveReplicationStrategy, TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { refused } from '../support/failure.js';

const FOR_EVER_MS = 1e9;
let cluster, runs, roles;

class Counter extends TaskShell {
  state = { count: 0, rows: new Map() };
  add() {
    return ++this.state.count;
  }
  put(key, row) {
    this.state.rows.set(key, row);
  }
}

class Pump extends TaskShell {
  state = {};
  onRoleChange(role) {
    roles.set(this, [...(roles.get(this) ?? []), role]);
  }
  pump() {
    return this.ctx.effect('pump', ({ signal, idempotencyKey }) => {
      const run = { instance: this, signal, idempotencyKey };
      runs.push(run);
      return new Promise((resolve) => {
        run.finish = resolve;
        signal.addEventListener('abort', () => resolve('cut short'));
      });
    });
  }
}

function story(title, scenario, options = {}) {
  it(title, () =>
    simulate({ agents: [Counter, Pump], latencyMs: 1, varyLimits: false, ...options }, (made) => {
      [cluster, runs, roles] = [made, [], new Map()];
      return scenario(made.client);
    }),
  );
}

/** The leader, then the backups in the order in which they would stand. */
async function lineUp(task) {
  await cluster.settled();
  const { leader, replicants } = await task.status();
  return [...new Set([leader, ...replicants.map(({ server }) => server)])];
}

const startMany = (count) =>
  Promise.all(Array.from({ length: count }, (_, i) => cluster.client.startTask(Counter, `c${i}`)));

describe('a disk that hangs', () => {
  story('does not keep the epoch that its server has won', async (client) => {
    const counter = await client.startTask(Counter, 'c');
    const [leader, first, second] = await lineUp(counter);
    await cluster.slowDisk(first, FOR_EVER_MS);
    await cluster.crash(leader);
    expect(await counter.call.add()).to.equal(1);
    expect(await cluster.leaderOf(counter)).to.equal(second);
  });

  story('costs its server the idle agents too, and gets no new ones', async (client) => {
    const counters = await startMany(12);
    await cluster.slowDisk('s3', FOR_EVER_MS);
    await counters[0].call.add();
    await Promise.all(['x', 'y', 'z'].map((name) => client.startTask(Counter, name)));
    await cluster.sleep(60_000);
    const servers = (await client.listTasks()).flatMap(({ replicants }) => replicants);
    expect(servers.map(({ server }) => server)).to.not.include('s3');
  });

  story('does not hold up a start that is the first to write to it', async (client) => {
    await cluster.slowDisk('s2', FOR_EVER_MS);
    const names = ['a', 'b', 'c'];
    await Promise.all(names.map((name) => client.startTask(Counter, name, { replicas: 1 })));
    expect((await client.listTasks()).map(({ leader }) => leader)).to.not.include('s2');
  });

  story('is named as the reason if it holds the only copy', async (client) => {
    const counter = await client.startTask(Counter, 'c', { replicas: 1 });
    await cluster.slowDisk(await cluster.leaderOf(counter), FOR_EVER_MS);
    await refused(counter.call.add(), 'UNAVAILABLE', /disk.* hangs/);
  });
});

describe('without the name service', () => {
  story('the balancer leaves whole groups serving', async () => {
    const counters = await startMany(18);
    await cluster.stopServer('s3');
    await cluster.restart('s3');
    await cluster.settled();
    await cluster.crash('names');
    await cluster.sleep(30_000);
    await Promise.all(counters.map((one) => one.with({ timeoutMs: 100 }).call.add()));
  });

  story('a handover is refused, and the leader goes on', async (client) => {
    const counter = await client.startTask(Counter, 'c');
    const [leader, heir] = await lineUp(counter);
    await cluster.crash('names');
    await refused(counter.setLeaderAt(heir), 'UNAVAILABLE', /does not reach the name service/);
    expect(await counter.call.add()).to.equal(1);
    expect(await cluster.leaderOf(counter)).to.equal(leader);
  });

  story('a handover that has begun leaves the leader serving', async (client) => {
    const pump = await client.startTask(Pump, 'p');
    const [, heir] = await lineUp(pump);
    const first = pump.call.pump();
    await cluster.until(() => runs.length);
    pump.setLeaderAt(heir).catch(() => {});
    await cluster.sleep(100);
    await cluster.crash('names');
    runs[0].finish('first');
    expect(await first).to.equal('first');
    const second = pump.call.pump();
    await cluster.until(() => runs.length === 2, { timeoutMs: 5000 });
    runs[1].finish('second');
    expect(await second).to.equal('second');
  });

  story('a blocked leader yields to a backup that reaches it', async (client) => {
    const counter = await client.startTask(Counter, 'c');
    const [leader, first, second] = await lineUp(counter);
    await cluster.partition(leader, 'names');
    await cluster.crash(first);
    expect(await counter.call.add()).to.equal(1);
    expect(await cluster.leaderOf(counter)).to.equal(second);
  });

  story('a candidate that never hears of its win is passed over', async (client) => {
    const counter = await client.startTask(Counter, 'c');
    const [leader, first, second] = await lineUp(counter);
    await cluster.partition('names', first, { oneWay: true });
    await cluster.crash(leader);
    expect(await counter.call.add()).to.equal(1);
    expect(await cluster.leaderOf(counter)).to.equal(second);
  });
});

describe('the effect of a leader that is cut off', () => {
  story('is aborted while its successor runs it', async (client) => {
    const pump = await client.startTask(Pump, 'p');
    const reply = pump.call.pump();
    await cluster.until(() => runs.length);
    await cluster.isolate(await cluster.leaderOf(pump));
    await cluster.until(() => runs[0].signal.aborted, { timeoutMs: 20_000 });
    expect(roles.get(runs[0].instance)).to.eql(['leader', 'backup']);
    runs[1].finish('done');
    expect(await reply).to.equal('done');
  });

  for (const leader of ['s1', 's3']) {
    story(`is aborted if ${leader} still hears the others, and is not heard`, async (client) => {
      const pump = await client.startTask(Pump, 'p');
      await pump.setLeaderAt(leader);
      pump.call.pump().catch(() => {});
      await cluster.until(() => runs.length);
      const others = cluster.servers.filter((server) => server !== leader);
      await cluster.crash('names');
      await cluster.partition(leader, others, { oneWay: true });
      await cluster.until(() => runs[0].signal.aborted, { timeoutMs: 20_000 });
    });
  }

  story('runs again under its key if nobody had taken over', async (client) => {
    const pump = await client.startTask(Pump, 'p');
    const [, backup] = await lineUp(pump);
    const reply = pump.call.pump();
    await cluster.until(() => runs.length);
    await cluster.crash('names');
    await cluster.pause(backup);
    await cluster.until(() => runs[0].signal.aborted, { timeoutMs: 20_000 });
    await cluster.resume(backup);
    await cluster.until(() => runs.length === 2);
    runs[1].finish('done');
    expect(await reply).to.equal('done');
    expect(runs[1].idempotencyKey).to.equal(runs[0].idempotencyKey);
    expect(roles.get(runs[0].instance)).to.eql(['leader', 'backup', 'leader']);
  });

  story('goes on while the name service vouches for the leader', async (client) => {
    const pump = await client.startTask(Pump, 'p', { minInSync: 3 });
    const [, backup] = await lineUp(pump);
    pump.call.pump().catch(() => {});
    await cluster.until(() => runs.length);
    await cluster.crash(backup);
    await cluster.sleep(30_000);
    expect(runs[0].signal.aborted).to.equal(false);
  });
});

describe('a leader that is cut from half of its quorum', () => {
  story(
    'hands over to the member that hears all',
    async (client) => {
      const counter = await client.startTask(Counter, 'c', { strategy: 'quorum', replicas: 4 });
      const [leader, between, ...far] = await lineUp(counter);
      await cluster.partition(leader, far);
      expect(await counter.call.add()).to.equal(1);
      expect(await cluster.leaderOf(counter)).to.equal(between);
    },
    { servers: 4 },
  );
});

describe('an idle leader that hears too few of its quorum', () => {
  story(
    'yields, though no caller reaches it',
    async (client) => {
      const counter = await client.startTask(Counter, 'c', { strategy: 'quorum', replicas: 5 });
      const [leader, , dead, ...others] = await lineUp(counter);
      await cluster.crash(dead);
      await cluster.partition(leader, ['client', ...others]);
      expect(await counter.call.add()).to.equal(1);
    },
    { servers: 5 },
  );
});

describe('a leader that does not hear the answer to its swap', () => {
  story('hands over to the member that the swap has added', async (client) => {
    const counter = await client.startTask(Counter, 'c', { strategy: 'quorum', replicas: 2 });
    const [leader, backup] = await lineUp(counter);
    await cluster.isolate(backup);
    // So the leader still trusts its link to the name service when it suspects the backup.
    await cluster.sleep(100);
    await cluster.partition('names', leader, { oneWay: true });
    expect(await counter.call.add()).to.equal(1);
    expect(await cluster.leaderOf(counter)).not.to.be.oneOf([leader, backup]);
  });

  story("hands over also while it is idle, and out of the callers' reach", async (client) => {
    const counter = await client.startTask(Counter, 'c');
    const [leader, dropped] = await lineUp(counter);
    await cluster.partition('names', leader, { oneWay: true });
    await cluster.partition(leader, 'client');
    await cluster.crash(dropped);
    expect(await counter.call.add()).to.equal(1);
  });

  story('waits for the name service if the swap has dropped its only backup', async (client) => {
    const counter = await client.startTask(Counter, 'c', { replicas: 2 });
    const [leader, backup] = await lineUp(counter);
    await cluster.partition('names', leader, { oneWay: true });
    await cluster.crash(backup);
    await refused(counter.call.add(), 'UNAVAILABLE', /name service/);
    await cluster.heal();
    expect(await counter.call.add()).to.equal(2);
  });
});

describe('a leader whose link to a backup is cut one way', () => {
  story('says whom it waits for, though the link keeps coming up', async (client) => {
    const counter = await client.startTask(Counter, 'c', { replicas: 2, minInSync: 2 });
    // This way round, the leader hears each new link begin, and takes it for a working one.
    const [backup, leader] = (await lineUp(counter)).sort();
    await counter.setLeaderAt(leader);
    await cluster.settled();
    await cluster.slowDisk('names', FOR_EVER_MS);
    await cluster.partition(leader, backup, { oneWay: true });
    await counter
      .with({ timeoutMs: 5000 })
      .call.add()
      .catch(() => {});
    for (let call = 0; call < 10; call++) {
      const waits = new RegExp(`waits for ${backup}|${leader}, is out of reach`);
      await refused(counter.with({ timeoutMs: 2000 }).call.add(), 'TIMEOUT', waits);
    }
  });
});

describe('minInSync', () => {
  story('holds for an agent that starts without its backups', async (client) => {
    await cluster.slowDisk('s2', FOR_EVER_MS);
    await cluster.slowDisk('s3', FOR_EVER_MS);
    const starts = ['a', 'b', 'c'].map((name) => client.startTask(Counter, name, { minInSync: 2 }));
    for (const start of starts.map((one) => refused(one, 'UNAVAILABLE'))) await start;
  });

  story('holds after a loss is accepted, until there is another server', async (client) => {
    const counter = await client.startTask(Counter, 'c', { minInSync: 2, strategy: 'quorum' });
    await counter.call.add();
    await cluster.settled();
    await Promise.all([cluster.crash('s2'), cluster.crash('s3')]);
    await cluster.sleep(5000);
    await refused(counter.acceptLoss(), 'UNAVAILABLE', /minInSync is 2/);
    const error = await refused(counter.call.add(), 'UNAVAILABLE', /1 in sync, and minInSync is 2/);
    await cluster.addServer();
    expect(await counter.call.add()).to.equal(error.outcome === 'not-handled' ? 2 : 3);
  });

  story('keeps a backup in sync that would be periodic in a whole group', async (client) => {
    const counter = await client.startTask(Counter, 'c', { minInSync: 2 });
    const [, first, second] = await lineUp(counter);
    await cluster.crash(second);
    await cluster.settled();
    const periodic = new PassiveReplicationStrategy({ updateEveryMs: 60_000 });
    counter.switchReplicationStrategy(periodic, first).catch(() => {});
    await cluster.sleep(1000);
    await counter.call.add();
    expect((await cluster.statesOf(counter))[first].count).to.equal(1);
  });
});

describe('a snapshot under steady writes', () => {
  const limits = { tailBytes: 16 * 1024, chunkBytes: 1024, feedBytes: 4096 };

  story(
    'is sent once, while the writers go on at a slower pace',
    async (client) => {
      const table = await client.startTask(Counter, 't', { replicas: 1 });
      const row = 'x'.repeat(1000);
      await Promise.all(Array.from({ length: 400 }, (_, key) => table.call.put(key, row)));
      await cluster.delay('s1', 's2', 20);
      let grown = false;
      void table.setReplicas(2).then(() => (grown = true));
      const writers = [1, 2, 3, 4].map(async (key) => {
        for (let n = 0; !grown; n++) await table.with({ timeoutMs: 1000 }).call.put(key, row + n);
      });
      await cluster.until(() => grown, { timeoutMs: 20_000 });
      await Promise.all(writers);
      const stats = await client.stats();
      expect(stats.flatMap(({ eventCounts }) => eventCounts.transfer ?? [])).to.eql([1]);
    },
    { limits, servers: 2 },
  );
});
