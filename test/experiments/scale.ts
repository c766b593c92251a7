/**
 * `npm run experiment:scale`: a large idle cluster in three zones loses one. Times are virtual: they
 * count round trips, disk commits and deadlines, and no time on a processor.
 */
import { parseArgs } from 'node:util';
import { TaskShell, type TaskSummary } from 'darx';
import { simulate, type TestCluster } from 'darx/testing';

const SETTLE_MS = 10_000;
const IDLE_MS = 3000;
const STARTS_AT_A_TIME = 250;
const POLL_MS = 100;

class Idler extends TaskShell {
  state = { count: 0 };

  add(): number {
    return ++this.state.count;
  }
}

const { values } = parseArgs({
  options: {
    servers: { type: 'string', default: '50' },
    agents: { type: 'string', default: '10000' },
  },
});
const servers = Array.from({ length: Number(values.servers) }, (_, i) => ({
  id: `s${i + 1}`,
  zone: 'abc'[i % 3]!,
}));
const names = Array.from({ length: Number(values.agents) }, (_, i) => `a${i}`);
const doomed = new Set(servers.filter(({ zone }) => zone === 'a').map(({ id }) => id));
const figure = (n: number): string => Math.round(n).toLocaleString('en');

/** A burst of starts leaves the load a little uneven, and rebalancing then evens it out. */
async function comeToRest(cluster: TestCluster): Promise<void> {
  await cluster.sleep(SETTLE_MS);
  for (let bytes = 0; bytes < cluster.traffic().bytes; await cluster.sleep(IDLE_MS)) {
    ({ bytes } = cluster.traffic());
  }
}

async function measureIdle(cluster: TestCluster): Promise<void> {
  const before = cluster.traffic();
  await cluster.sleep(IDLE_MS);
  const rate = (what: 'frames' | 'bytes') =>
    figure((1000 * (cluster.traffic()[what] - before[what])) / IDLE_MS);
  console.log(`idle: ${rate('frames')} frames and ${rate('bytes')} bytes of payload a second`);
}

async function showLoad(cluster: TestCluster): Promise<void> {
  const up = (await cluster.client.servers()).filter((server) => server.up);
  const range = (what: 'leaders' | 'replicants'): string => {
    const counts = up.map((server) => server[what]);
    return `${Math.min(...counts)} to ${Math.max(...counts)} ${what}`;
  };
  console.log(`each of ${up.length} servers has ${range('leaders')}, ${range('replicants')}`);
}

async function loseZone(cluster: TestCluster): Promise<void> {
  const began = cluster.clock.monotonic();
  const before = cluster.traffic();
  const untilNone = async (what: 'leaders' | 'replicants', wanted: string): Promise<void> => {
    for (;;) {
      const all = await cluster.client.servers();
      const living = all.filter(({ id }) => !doomed.has(id));
      const held = living.reduce((sum, server) => sum + server[what], 0);
      if (held >= names.length * (what === 'leaders' ? 1 : 3)) break;
      await cluster.sleep(POLL_MS);
    }
    console.log(`${figure(cluster.clock.monotonic() - began)} ms: ${wanted}`);
  };
  // A power cut, so that the time to notice it counts.
  await Promise.all([...doomed].map((id) => cluster.crash(id, { silent: true })));
  await untilNone('leaders', 'every view names a living leader');
  await untilNone('replicants', 'every agent has three replicants again');
  console.log(`healing moved ${figure((cluster.traffic().bytes - before.bytes) / 1e6)} MB`);
}

function isWhole({ replicants }: TaskSummary): boolean {
  return replicants.length === 3 && replicants.every(({ server }) => !doomed.has(server));
}

const options = { agents: [Idler], servers, latencyMs: 1, varyLimits: false };
const { counts } = await simulate(options, async (cluster) => {
  for (let i = 0; i < names.length; i += STARTS_AT_A_TIME) {
    const batch = names.slice(i, i + STARTS_AT_A_TIME);
    await Promise.all(batch.map((name) => cluster.client.startTask(Idler, name)));
  }
  await comeToRest(cluster);
  console.log(`${servers.length} servers, ${figure(names.length)} agents of three replicants`);
  await showLoad(cluster);
  await measureIdle(cluster);
  await loseZone(cluster);
  await showLoad(cluster);
  const broken = (await cluster.client.listTasks()).filter((task) => !isWhole(task));
  if (broken.length > 0) throw new Error(`${broken.length} agents are not whole.`);
});
console.log(`${counts.takeover} takeovers, ${counts.drop} drops, ${counts.heal} new replicants`);
