import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';

class Clerk extends TaskShell {
  state = { count: 0 };
  add() {
    return ++this.state.count;
  }
  remind(ms) {
    this.ctx.after(ms, 'add');
  }
}

const AGENTS = 900;

/** A slow name service spreads the changes of view out in time, as a busy processor does. */
const story = (title, scenario) =>
  it(title, () =>
    simulate({ agents: [Clerk], varyLimits: false }, async (cluster) => {
      const start = (_, i) => cluster.client.startTask(Clerk, `clerk ${i}`);
      await Promise.all(Array.from({ length: AGENTS }, start));
      await cluster.slowDisk('names', 50);
      await scenario(cluster);
      await cluster.slowDisk('names', 0);
      await cluster.until(() => unmended(cluster) === 0);
    }),
  );

const groupsOn = (cluster, server) => [
  ...cluster.processes.server(server).life.service.runtime.groups.all(),
];

/** The agent of that leader which comes last in a server's own order. */
function lastLedBy(cluster, leader, server) {
  const { replicant } = groupsOn(cluster, server).findLast(({ view }) => view.leader === leader);
  return cluster.client.findTask(replicant.name);
}

/** How many groups have no leader, or still count on a server that is down. */
function unmended(cluster) {
  const running = cluster.servers.filter((id) => cluster.stateOf(id) === 'running');
  const mended = running
    .flatMap((id) => groupsOn(cluster, id))
    .filter(({ leader, view }) => leader && view.members.length === running.length);
  return AGENTS - mended.length;
}

const fired = (cluster, task) =>
  cluster.until(async () =>
    Object.values(await cluster.statesOf(task)).some(({ count }) => count === 1),
  );

async function restartAll(cluster) {
  for (const id of cluster.servers) await cluster.crash(id);
  await Promise.all(cluster.servers.map((id) => cluster.restart(id)));
}

describe('the order in which many agents recover', () => {
  story('takes over an agent that is called before those that are idle', async (cluster) => {
    const task = lastLedBy(cluster, 's1', 's2');
    await cluster.crash('s1');
    expect(await task.call.add()).to.equal(1);
    expect(unmended(cluster)).to.be.above(AGENTS / 2);
  });

  story('drops a dead backup first from a group that is called', async (cluster) => {
    const task = lastLedBy(cluster, 's2', 's2');
    await cluster.crash('s1');
    await cluster.until(() => unmended(cluster) < AGENTS);
    expect(await task.call.add()).to.equal(1);
    expect(unmended(cluster)).to.be.above(AGENTS / 2);
  });

  story('takes over an agent whose timer is due before those that are idle', async (cluster) => {
    const task = lastLedBy(cluster, 's1', 's2');
    await task.call.remind(50);
    await cluster.crash('s1');
    await fired(cluster, task);
    expect(unmended(cluster)).to.be.above(AGENTS / 2);
  });

  story('serves a caller first after all servers have restarted', async (cluster) => {
    await restartAll(cluster);
    expect(await lastLedBy(cluster, 's3', 's3').call.add()).to.equal(1);
    expect(unmended(cluster)).to.be.above(AGENTS / 4);
  });

  story('fires due timers first after all servers have restarted', async (cluster) => {
    // A start has an order of its own, in which one agent might come early by chance.
    const tasks = Array.from({ length: 20 }, (_, i) => cluster.client.findTask(`clerk ${45 * i}`));
    await Promise.all(tasks.map((task) => task.call.remind(50)));
    await restartAll(cluster);
    for (const task of tasks) await fired(cluster, task);
    expect(unmended(cluster)).to.be.above(AGENTS / 4);
  });
});
