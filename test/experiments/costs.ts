/**
 * `npm run experiment:costs`: the processor time of what grows with a cluster, which a simulation
 * leaves out. Both ends of each link are in this process, over gRPC on loopback.
 */
import { NameServer } from 'darx';
import { TestCluster } from 'darx/testing';
import { DEFAULT_LIMITS } from '../../src/base/limits.js';
import { NameClient } from '../../src/naming/name-client.js';
import type { View } from '../../src/replication/view/view.js';
import { assess } from '../../src/server/adaptation/assessment.js';
import { adaptiveSettings } from '../../src/server/adaptation/options.js';
import { grpcNetwork } from '../../src/transport/grpc-network.js';
import { patientEnv as env } from '../naming/helpers.js';
import { until } from '../support/until.js';

async function microseconds(work: () => unknown): Promise<number> {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return user + system;
}

async function heartbeats(servers: number, ms: number): Promise<void> {
  const limits = { suspectMinMs: DEFAULT_LIMITS.suspectMaxMs };
  const cluster = await TestCluster.start({ agents: [], servers, ephemeral: true, limits });
  await cluster.sleep(ms);
  const used = await microseconds(() => cluster.sleep(ms));
  await cluster.stop();
  // The name server is one more peer.
  const each = used / (ms / 1000) / (servers * (servers + 1));
  console.log(`an idle link: ${each.toFixed(0)} µs a second at each end`);
}

async function viewChanges(watchers: number, writes: number): Promise<void> {
  const log = { level: 'silent' } as const;
  const server = await NameServer.start({ listen: '127.0.0.1:0', ephemeral: true, log });
  const connect = () => new NameClient(env, grpcNetwork({}, env.log), server.address);
  const clients = Array.from({ length: watchers }, connect);
  let heard = 0;
  for (const client of clients) client.watch({ reset: () => heard++, change: () => heard++ });
  await until(() => heard === watchers);
  const used = await microseconds(async () => {
    // Each server has as many under way as it may build replicants at a time.
    const writers = Array.from({ length: watchers * DEFAULT_LIMITS.transfers }, (_, i) => i);
    const write = async (writer: number): Promise<void> => {
      for (let key = writer; key < writes; key += writers.length) {
        await clients[writer % watchers]!.swap(`key/${key}`, 0, new Uint8Array(500));
      }
    };
    await Promise.all(writers.map(write));
    await until(() => heard === watchers * (writes + 1));
  });
  await Promise.all([...clients.map((client) => client.close()), server.stop()]);
  console.log(
    `a write of 500 bytes that ${watchers} servers watch: ${(used / writes).toFixed(0)} µs`,
  );
}

async function assessment(agents: number): Promise<void> {
  const goal = { replicas: 3, minInSync: 1, strategy: { type: 'passive' } };
  const views = Array.from({ length: agents }, (_, i) => ({ gid: `${i}`, goal }) as View);
  const readings = new Map(
    views.map(({ gid }, i) => {
      const dependants: [string, number][] = [[`${(7 * i) % agents}`, 1]];
      return [gid, { declared: null, messagesPerSecond: i % 100, dependants }];
    }),
  );
  const budget = 3 * agents;
  const round = () =>
    assess(adaptiveSettings({ budget }), { views, readings, budget, servers: 50, room: () => 50 });
  round();
  const used = await microseconds(round);
  console.log(`assessing ${agents} busy adaptive agents: ${(used / 1000).toFixed(0)} ms`);
}

await heartbeats(10, 4000);
await viewChanges(50, 10_000);
await assessment(10_000);
