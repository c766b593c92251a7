import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';

export const DAY_MS = 86_400_000;
/** What happened outside the agents in the present story. */
export const world = { starts: [], effects: [], gate: undefined };

export class Cart extends TaskShell {
  static replication = { shards: 2 };
  static sleepAfterMs = 200;
  state = { items: [], rang: [] };

  add(item) {
    this.ctx.publish(item);
    return this.state.items.push(item);
  }
  items() {
    return [...this.state.items];
  }
  who() {
    return [this.ctx.name, this.ctx.key];
  }
  label(labels) {
    this.ctx.setLabels(labels);
  }
  remind(ms) {
    this.ctx.after(ms, '_ring');
  }
  _ring() {
    this.state.rang.push(this.ctx.now());
    this.ctx.task(Cart, 'bell').send.add(this.ctx.key);
  }
  pass(key, item) {
    return this.ctx.task(Cart, key).call.add(item);
  }
  matter(criticality) {
    this.ctx.setCriticality(criticality);
  }
  fail() {
    throw new Error('no');
  }
  async pay() {
    const receipt = await this.ctx.effect('pay', () => world.effects.push('pay'));
    await this.ctx.effect('wait', () => world.gate);
    return this.state.items.push(`receipt ${receipt}`);
  }
}

export function story(title, scenario, options = {}) {
  it(title, () =>
    simulate({ agents: [Cart], latencyMs: 1, varyLimits: false, ...options }, (cluster) => {
      Object.assign(world, { starts: [], effects: [], gate: undefined });
      return scenario(cluster.client, cluster);
    }),
  );
}

/** How many keyed agents are in memory, by the status of each shard. */
export async function awake(darx) {
  const shards = await darx.listShards();
  const statuses = await Promise.all(shards.map(({ name }) => darx.findTask(name).status()));
  return statuses.reduce((sum, { agents }) => sum + agents.awake, 0);
}

export const allAsleep = (cluster) =>
  cluster.until(async () => (await awake(cluster.client)) === 0);

export async function restartAll(cluster, options) {
  for (const server of cluster.servers) await cluster.crash(server);
  await Promise.all(cluster.servers.map((server) => cluster.restart(server, options)));
}

export const leaderOf = async (task) => (await task.status()).leader;
export const keys = (count) => Array.from({ length: count }, (_, i) => `k${i}`);
