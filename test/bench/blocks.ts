// Does a write cost the same in a block of 100,000 nodes or items as in one of 100?
// Run: npx tsx test/bench/blocks.ts
//
// Three servers with disks and one member share this process, so its CPU time is all that a write
// costs. The small and the large block take turns, and each figure is the median of the rounds.
import { cpus } from 'node:os';
import { DistributedQueue, ReplicatedTree } from '../../src/blocks/index.js';
import { TestCluster } from '../../src/testing/index.js';

const SIZES = [100, 100_000];
const ROUNDS = 9;
const WRITES = 1000;
const AT_ONCE = 50;

type Write = (serial: number) => Promise<unknown>;

async function inWaves(count: number, width: number, write: Write): Promise<void> {
  for (let done = 0; done < count; done += width) {
    await Promise.all(Array.from({ length: width }, (_, i) => write(done + i)));
  }
}

async function cpuMicrosOf(write: Write): Promise<number> {
  const before = process.cpuUsage();
  await inWaves(WRITES, AT_ONCE, write);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / WRITES;
}

async function compare<Block>(what: string, blocks: Block[], writeTo: (block: Block) => Write) {
  const samples = blocks.map((): number[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [i, block] of blocks.entries()) samples[i]!.push(await cpuMicrosOf(writeTo(block)));
  }
  const [small, large] = samples.map((all) => all.sort((a, b) => a - b)[ROUNDS >> 1]!);
  const figures = [small!.toFixed(0), large!.toFixed(0), (large! / small!).toFixed(2)];
  console.log(`| ${what} | ${figures.join(' | ')} |`);
}

const cluster = await TestCluster.start({ agents: [], servers: 3 });
try {
  const trees: ReplicatedTree<number>[] = [];
  const queues: DistributedQueue<number>[] = [];
  for (const size of SIZES) {
    const tree = await ReplicatedTree.open<number>(cluster.client, `of ${size}`);
    await inWaves(size, Math.min(size, 1000), (i) => tree.put(`/all/${i}`, 'k', i));
    const queue = await DistributedQueue.open<number>(cluster.client, `of ${size}`);
    await queue.addAll(Array.from({ length: size }, (_, i) => i));
    trees.push(tree);
    queues.push(queue);
  }

  console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}`);
  console.log('| CPU µs for | 100 | 100,000 | ratio |\n|---|---|---|---|');
  await compare(
    'tree: `put` of a key',
    trees,
    (tree) => (i) => tree.put(`/all/${i % 100}`, 'k', i),
  );
  await compare('tree: add and remove a node', trees, (tree) => async (i) => {
    await tree.put(`/all/new ${i}`);
    await tree.remove(`/all/new ${i}`);
  });
  await compare('queue: `add` and `remove`', queues, (queue) => async (i) => {
    await queue.add(i);
    await queue.remove();
  });
  await compare('queue: `addAtHead`, `take` and `ack`', queues, (queue) => async (i) => {
    await queue.addAtHead(i);
    await (await queue.take())!.ack();
  });
} finally {
  await cluster.stop();
}
