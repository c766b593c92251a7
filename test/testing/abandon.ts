/** Starts a cluster of processes, pauses one, says who they are, and then stops it or waits. */
import { fileURLToPath } from 'node:url';
import { TestCluster } from 'darx/testing';

const [backend, ending] = process.argv.slice(2) as ['grpc' | 'process', 'stop' | 'wait'];
const agents = fileURLToPath(new URL('agents.ts', import.meta.url));
const cluster = await TestCluster.start({ backend, agents, servers: 1 });
await cluster.client.startTask('Counter', 'hits');
await cluster.pause('s1');
cluster.chaos({ faults: ['delay'] });
console.log(JSON.stringify(['names', 's1'].flatMap((id) => cluster.pidOf(id) ?? [])));
if (ending === 'stop') await cluster.stop();
