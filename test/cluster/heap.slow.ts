/** Real processes with small heaps, which a wrong estimate would end. */
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import type { Hoard, Shape } from './fixtures/hoard.js';

const agents = fileURLToPath(new URL('fixtures/hoard.ts', import.meta.url));

async function withHeap<T>(megabytes: number, start: () => Promise<T>): Promise<T> {
  const { NODE_OPTIONS = '' } = process.env;
  process.env.NODE_OPTIONS = `${NODE_OPTIONS} --max-old-space-size=${megabytes}`;
  return start().finally(() => (process.env.NODE_OPTIONS = NODE_OPTIONS));
}

const codeOf = (work: Promise<unknown>): Promise<string> =>
  work.then(
    () => 'done',
    ({ code }) => code,
  );

describe('servers with small heaps', function () {
  this.timeout(300_000);
  let cluster: TestCluster;

  const start = async (megabytes: number, servers: number) => {
    const options = { agents, backend: 'process', servers } as const;
    cluster = await withHeap(megabytes, () => TestCluster.start(options));
  };

  afterEach(async () => {
    const states = cluster.servers.map((id) => cluster.stateOf(id));
    await cluster.stop();
    expect(states).not.to.include('down');
  });

  it('refuse one message or turn that would fill them', async () => {
    await start(128, 3);
    const hoard = await cluster.client.startTask<Hoard>('Hoard', 'h');
    const sparse = () => Object.assign([], { 1000: 1 });
    for (const items of [
      Array.from({ length: 2e6 }, () => ({})),
      Array.from({ length: 5e5 }, () => ({})),
      Array.from({ length: 1e6 }, () => new Set()),
      Array.from({ length: 5e4 }, sparse),
    ]) {
      expect(await codeOf(hoard.call.put(items))).to.equal('LIMIT_EXCEEDED');
    }
    expect(await codeOf(hoard.call.addForEver())).to.equal('LIMIT_EXCEEDED');
    await hoard.call.add('rows', 10_000);
    expect(await hoard.call.count()).to.equal(10_000);
  });

  const PORTIONS: [Shape, number][] = [
    ['rows', 5000],
    ['maps', 5000],
    ['numbers', 200_000],
    ['texts', 1000],
  ];
  for (const [shape, count] of PORTIONS) {
    it(`stop a state of ${shape} from growing, and let it be read and freed`, async () => {
      await start(128, 2);
      const hoard = await cluster.client.startTask<Hoard>('Hoard', 'h', { replicas: 2 });
      let stored = 0;
      let code: string;
      while ((code = await codeOf(hoard.call.add(shape, count))) === 'done') stored += count;
      expect(code).to.equal('LIMIT_EXCEEDED');
      expect(stored).to.be.above(10 * count);
      // It must not have the servers copy the state.
      await cluster.settled();
      expect(await codeOf(hoard.call.visitAll())).to.be.oneOf(['done', 'LIMIT_EXCEEDED']);
      expect(await hoard.call.count()).to.equal(stored);
      await hoard.call.clear();
      while ((await cluster.client.servers()).some((one) => one.nearlyFull))
        await cluster.sleep(50);
      await hoard.call.add(shape, count);
    });
  }

  for (const strategy of ['passive', 'active'] as const) {
    it(`keep a ${strategy} backup with a smaller heap alive, and equal once it fits`, async () => {
      await start(512, 1);
      const hoard = await cluster.client.startTask<Hoard>('Hoard', 'h', { replicas: 2, strategy });
      await hoard.call.add('rows', 250_000);
      await withHeap(96, () => cluster.addServer());
      expect(await hoard.call.count()).to.equal(250_000);
      while (!((await cluster.client.stats())[0].eventCounts.transfer! > 1))
        await cluster.sleep(50);
      await hoard.call.clear();
      await cluster.settled({ timeoutMs: 120_000 });
      expect(await codeOf(hoard.call.add('rows', 250_000))).to.equal('LIMIT_EXCEEDED');
      // Each fits alone, and the leader does not wait to hear how the last one went.
      await Promise.all(Array.from({ length: 8 }, () => codeOf(hoard.call.add('rows', 40_000))));
      await hoard.call.clear();
      await hoard.call.add('rows', 10);
      await cluster.settled({ timeoutMs: 120_000 });
      expect(Object.keys(await cluster.statesOf(hoard))).to.have.length(2);
      await cluster.assertAgree(hoard);
    });
  }
});
