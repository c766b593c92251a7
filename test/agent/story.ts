import { expect } from 'chai';
import { simulate } from 'darx/testing';

const STRATEGIES = ['passive', 'active', 'quorum'];
const SEEDS = Number(process.env.STORY_SEEDS ?? 0);

/**
 * Active and quorum replicants replay turns alike, so to be quick `npm test` gives each story one of
 * the two. With STORY_SEEDS=N every story runs under all three, with N seeds each.
 */
function strategiesFor(title) {
  return SEEDS ? STRATEGIES : ['passive', STRATEGIES[1 + (title.length % 2)]];
}

/** What a test's agents reach beyond darx. `seen` takes note of what they do there. */
export const outside = {
  cluster: undefined,
  seen: [],
  sleep: (ms) => outside.cluster.sleep(ms),
  /** Waits until `what` has been seen so many times. */
  saw: (what, times = 1) =>
    outside.cluster.until(() => outside.seen.filter((one) => one === what).length >= times),
};

/**
 * Returns an `it` whose scenario is simulated under several strategies. It ends by checking that all
 * replicants agree, and that none had to be repaired.
 */
export function storiesOf(...agents) {
  return (title, scenario, { strategies = strategiesFor(title), ...options } = {}) =>
    it(title, async () => {
      for (const [i, strategy] of strategies.entries()) {
        const run = async (cluster) => {
          const { client } = cluster;
          const start = (Class, name, more?) =>
            client.startTask(Class, name, { strategy, ...more });
          Object.assign(outside, { cluster, seen: [] });
          cluster.note(`strategy: ${strategy}`);
          await scenario({ cluster, client, start, strategy });
          for (const task of await client.listTasks()) await cluster.assertAgree(task);
          const repairs = (await client.stats()).filter(
            ({ eventCounts }) => eventCounts.divergence,
          );
          expect(repairs, 'servers that saw a divergence').to.be.empty;
        };
        await simulate({ agents, seed: title.length + i, seeds: SEEDS || 1, ...options }, run);
      }
    });
}

/** Crashes the agent's leader, waits for a successor, and brings the server back. */
export async function takeOver(cluster, task) {
  const fallen = await cluster.crashLeaderOf(task);
  await cluster.leaderOf(task);
  await cluster.restart(fallen);
}

/** Crashes every process but the clients, and after `ms` starts them again from their disks. */
export async function outage(cluster, ms = 1000) {
  await Promise.all([...cluster.servers, 'names'].map((id) => cluster.crash(id)));
  await cluster.sleep(ms);
  await cluster.heal();
}

/** Runs `work` with a crash at each point of a turn in turn, and heals after each. */
export async function atEachCrashPoint(cluster, task, work) {
  for (const point of ['before-handler', 'after-handler', 'partial-replication', 'before-reply']) {
    await cluster.settled();
    const trap = await cluster.crashAt(point, { task });
    await Promise.all([work(point), trap.sprung]);
    await cluster.heal();
  }
  await cluster.settled();
}
