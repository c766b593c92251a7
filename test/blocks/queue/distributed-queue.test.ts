import { expect } from 'chai';
import { DistributedQueue } from '../../../src/blocks/index.js';
import type { TestCluster } from '../../../src/testing/index.js';
import { failureOf, refused } from '../../support/failure.js';
import { MiB, range, simulated } from '../support.js';

async function pair(cluster: TestCluster) {
  const a = await DistributedQueue.open(cluster.client, 'jobs');
  const b = await DistributedQueue.open(await cluster.connect({ id: 'b' }), 'jobs');
  return { a, b };
}

describe('DistributedQueue', () => {
  it(
    'keeps its order at both ends, and tells every member',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      const log: unknown[] = [];
      b.addListener({
        itemAdded: (item, atHead) => log.push(`${atHead ? '<' : '>'}${item}`),
        itemRemoved: (item) => log.push(`-${item}`),
        cleared: () => log.push('cleared'),
      });
      await a.add(1);
      await a.addAll(new Set([null, 3]));
      await a.addAtHead(0);
      expect([a.size, a.peek(), a.contents()]).to.eql([4, 0, [0, 1, null, 3]]);
      expect([await b.remove(), await a.remove(), await b.remove()]).to.eql([0, 1, null]);
      await a.reset();
      expect([a.size, a.peek(), await b.remove()]).to.eql([0, undefined, undefined]);
      expect(log).to.eql(['>1', '>null', '>3', '<0', '-0', '-1', '-null', 'cleared']);
    }),
  );

  it(
    'waits without polling, and serves the waits of one member in turn',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      const turnsInAMinute = async () => {
        const index = async () => (await cluster.client.findTask(a.agentName).status()).index;
        const before = await index();
        await cluster.sleep(60_000);
        return (await index()) - before;
      };
      const idle = await turnsInAMinute();
      const waits = range(3).map(() => b.remove({ timeoutMs: Infinity }));
      expect(await turnsInAMinute()).to.be.at.most(idle + 6);
      await a.add('x');
      await a.addAll(['y', 'z']);
      expect(await Promise.all(waits)).to.eql(['x', 'y', 'z']);
    }),
  );

  it(
    'swallows no item when waits end just as items come',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      const got: unknown[] = [];
      for (const i of range(100)) {
        const stop = new AbortController();
        const ms = cluster.random() * 30;
        cluster.clock.after(ms, () => stop.abort());
        const wait = b.remove(i % 2 ? { timeoutMs: ms } : { timeoutMs: 1000, signal: stop.signal });
        const outcome = wait.catch((error) => void expect(error.code).to.equal('ABORTED'));
        await cluster.sleep(10);
        await a.add(i);
        const item = await outcome;
        got.push(item ?? `late ${await a.remove()}`);
      }
      expect(got.map((item) => Number(String(item).replace('late ', '')))).to.eql(range(100));
      expect(got.filter((item) => typeof item === 'string').length).to.be.within(10, 90);
    }),
  );

  it(
    'puts back an item whose answer came after the wait had failed',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      await a.add('x');
      await cluster.partition(cluster.servers, 'b', { oneWay: true });
      const failure = failureOf(b.remove());
      await cluster.until(() => a.size === 0);
      expect(await failure).to.include({ code: 'UNAVAILABLE' });
      await cluster.heal();
      expect(await a.remove({ timeoutMs: 60_000 })).to.equal('x');
    }),
  );

  it(
    'gives nothing to a consumer that died while it waited',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      b.remove({ timeoutMs: Infinity }).catch(() => {});
      await cluster.sleep(100);
      await cluster.crash('b');
      await a.add('x');
      expect(await a.remove()).to.equal('x');
    }),
  );

  it(
    'delivers again, in their old order, the items of a consumer that dies',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      await a.addAll(range(4));
      const [done] = [await b.take(), await b.take(), await b.take()];
      await done!.ack();
      await done!.release();
      expect([b.size, b.unacknowledged]).to.eql([1, 2]);
      await cluster.crash('b');
      await cluster.until(() => a.size === 3);
      expect(a.contents()).to.eql([1, 2, 3]);
      const again = (await a.take())!;
      expect(again).to.include({ item: 1, attempt: 2 });
      await again.release();
      await refused(again.ack(), 'CONFLICT');
      expect(await a.take()).to.include({ item: 1, attempt: 3 });
    }),
  );

  it(
    'refuses the acknowledgement of a consumer that was excluded, and lets it work on',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      await a.add('x');
      const stale = (await b.take())!;
      await cluster.until(() => a.unacknowledged === 1);
      await cluster.pause('b');
      await cluster.until(() => a.size === 1);
      await cluster.resume('b');
      const fresh = b.take();
      await refused(stale.ack(), 'CONFLICT', /excluded/);
      await (await fresh)!.ack();
      expect([b.size, b.unacknowledged]).to.eql([0, 0]);
    }),
  );

  it(
    'settles in the end what it could not acknowledge or release during an outage',
    simulated(async (cluster) => {
      const queue = await DistributedQueue.open(cluster.client, 'jobs');
      await queue.addAll(['done', 'undone']);
      const [done, undone] = [(await queue.take())!, (await queue.take())!];
      await Promise.all(cluster.servers.map((id) => cluster.crash(id)));
      await Promise.all([done.ack(), undone.release()].map((one) => refused(one, 'UNAVAILABLE')));
      await cluster.heal();
      await cluster.until(() => queue.unacknowledged === 0);
      expect(queue.contents()).to.eql(['undone']);
      await done.ack();
    }),
  );

  it(
    'ends waits and loops on close, and gives back what was taken',
    simulated(async (cluster) => {
      const { a, b } = await pair(cluster);
      await a.addAll(['x', 'y']);
      const seen: unknown[] = [];
      const loop = (async () => {
        for await (const { item } of b.deliveries()) seen.push(item);
      })();
      await cluster.until(() => seen.length === 2);
      const wait = failureOf(b.remove({ timeoutMs: Infinity }));
      await Promise.all([b.close(), loop, a.sync()]);
      expect(await wait).to.include({ code: 'CLOSED' });
      await a.sync();
      expect(a.contents()).to.eql(['x', 'y']);
      await refused(() => b.size, 'CLOSED');
    }),
  );

  it(
    'refuses what cannot be an item, and adds none of the rest',
    simulated(async ({ client }) => {
      const queue = await DistributedQueue.open(client, 'jobs');
      await refused(queue.addAll([1, undefined]), 'INVALID_ARGUMENT', /Add null/);
      await refused(queue.addAll('abc'), 'INVALID_ARGUMENT', /use add/);
      await refused(queue.addAll(Array(3).fill(new Uint8Array(3 * MiB))), 'TOO_LARGE');
      await refused(queue.remove(100 as never), 'INVALID_ARGUMENT', /timeoutMs/);
      await refused(queue.remove({ timeoutMs: -1 }), 'INVALID_ARGUMENT');
      await refused(queue.take({ signal: AbortSignal.abort() }), 'ABORTED');
      expect(await queue.remove()).to.equal(undefined);
    }),
  );
});
