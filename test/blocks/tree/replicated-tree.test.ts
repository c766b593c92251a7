import { expect } from 'chai';
import { ReplicatedTree, type TreeListener } from '../../../src/blocks/index.js';
import { refused } from '../../support/failure.js';
import { MiB, range, simulated } from '../support.js';

function logTo(log: string[]): TreeListener {
  return {
    nodeAdded: (path) => log.push(`+${path}`),
    nodeModified: (path) => log.push(`~${path}`),
    nodeRemoved: (path) => log.push(`-${path}`),
    viewChanged: ({ members }) => log.push(`${members.length} members`),
  };
}

describe('ReplicatedTree', () => {
  it(
    'shows a member its own writes',
    simulated(async ({ client }) => {
      const tree = await ReplicatedTree.open(client, 'config');
      await tree.put('/a/b', 'k', 1);
      await tree.put('/a/c', { x: 1, y: new Date(5) });
      await tree.put('/a/c');
      expect(tree.get('/a/b', 'k')).to.equal(1);
      expect([tree.children('/a'), tree.keys('/a/c')]).to.eql([
        ['b', 'c'],
        ['x', 'y'],
      ]);
      await tree.put('/a/c', new Map([['__proto__', 2]]));
      expect(tree.get('/a/c')).to.eql(new Map([['__proto__', 2]]));

      expect([await tree.remove('/a/c', '__proto__'), await tree.remove('/a/c', 'x')]).to.eql([
        true,
        false,
      ]);
      expect(tree.print()).to.equal('/\n  /a\n    /a/b { k: 1 }\n    /a/c');
      expect([await tree.remove('/a'), await tree.remove('/a')]).to.eql([true, false]);
      const reads = [tree.get('/a'), tree.get('/a/b', 'k'), tree.keys('/a'), tree.children('/a')];
      expect([...reads, tree.print('/a')]).to.eql(Array(5).fill(undefined));

      await tree.put('/', 'k', 1);
      await tree.put('/z');
      await tree.remove('/');
      expect([tree.exists('/'), tree.print()]).to.eql([true, '/']);
    }),
  );

  it(
    'tells every member of changes in one order, and a late one of all nodes first',
    simulated(async (cluster) => {
      const [first, second] = [[], []] as [string[], string[]];
      const a = await ReplicatedTree.open(cluster.client, 'config');
      await a.put('/old/leaf');
      const b = await ReplicatedTree.open(await cluster.connect(), 'config');
      await a.fetchState();
      a.addListener(logTo(first), { replay: false });
      b.addListener(logTo(second));
      expect(second.splice(0)).to.eql(['+/old', '+/old/leaf']);

      await Promise.all(range(20).map((i) => [a, b][i % 2]!.put(`/n${i % 7}/x`, 'k', i)));
      await b.remove('/old');
      await b.close();
      await a.sync();
      expect(first).to.eql([...second, '1 members']);
      expect(second.slice(-2)).to.eql(['-/old/leaf', '-/old']);
      expect(second).to.have.length(7 * 2 + 13 + 2);
    }),
  );

  it(
    'shows a listener the copy at the change that it hears of',
    simulated(async ({ client }) => {
      const errors: unknown[] = [];
      const tree = await ReplicatedTree.open(client, 'config', { onError: (e) => errors.push(e) });
      const seen: unknown[] = [];
      tree.addListener({ nodeModified: () => Promise.reject(new Error('a broken listener')) });
      const stop = tree.addListener({ nodeModified: (path) => seen.push(tree.get(path, 'k')) });
      await Promise.all(range(3).map((i) => tree.put('/', 'k', i)));
      stop();
      await tree.put('/', 'k', 3);
      await tree.sync();
      expect([seen, errors.length]).to.eql([[0, 1, 2], 4]);
    }),
  );

  it(
    'shares no value with its readers and writers',
    simulated(async ({ client }) => {
      const tree = await ReplicatedTree.open<{ list: number[]; raw: Uint8Array }>(client, 'config');
      const value = { list: [1], raw: Uint8Array.of(1) };
      const written = tree.put('/a', 'k', value);
      value.list.push(2);
      await written;
      tree.get('/a', 'k')!.list.push(3);
      tree.get('/a', 'k')!.raw.fill(9);
      tree.get('/a')!.clear();
      expect(tree.get('/a', 'k')).to.eql({ list: [1], raw: Uint8Array.of(1) });
    }),
  );

  it(
    'brings back a member that was paused past its events, and tells it the difference',
    simulated(
      async (cluster) => {
        const a = await ReplicatedTree.open(cluster.client, 'config');
        for (const path of ['/gone', '/same', '/changed']) await a.put(path, 'k', 0);
        const b = await ReplicatedTree.open(await cluster.connect({ id: 'b' }), 'config');
        const [log, before] = [[] as string[], b.address];
        b.addListener(logTo(log), { replay: false });

        await cluster.isolate('b');
        await a.remove('/gone');
        for (const i of range(100)) await a.put('/changed', 'k', i);
        await a.put('/new');
        await cluster.until(() => a.members.length === 1);
        await cluster.breakStreams('b');
        await cluster.heal();
        await cluster.until(() => b.address !== before && b.members.includes(b.address));
        expect(log.slice(0, 3)).to.eql(['-/gone', '~/changed', '+/new']);
        expect(b.print()).to.equal(a.print());
      },
      { limits: { events: 20 } },
    ),
  );

  it(
    'refuses bad paths, bad values and use after close',
    simulated(async ({ client }) => {
      const tree = await ReplicatedTree.open(client, 'config');
      for (const path of ['', 'a', '/a/', '//', '/a//b', '/a/..', '/.', '/x'.repeat(513), 7]) {
        await refused(tree.put(path as string), 'INVALID_ARGUMENT', /as a path/);
        await refused(() => tree.exists(path as string), 'INVALID_ARGUMENT');
      }
      await tree.put('/.hidden/...');
      await refused(tree.put('/a', 'k' as never), 'INVALID_ARGUMENT', /a key and a value/);
      await refused(tree.remove('/.hidden', undefined as never), 'INVALID_ARGUMENT');
      await refused(tree.put('/a', 'k', { f() {} }), 'NOT_REPLICABLE', /key "k" of \/a/);
      await refused(tree.put('/a', 'k', new Uint8Array(9 * MiB)), 'TOO_LARGE');
      expect(tree.children('/')).to.eql(['.hidden']);

      const written = tree.put('/last');
      await Promise.all([tree.close(), tree.close(), written]);
      await refused(() => tree.get('/a', 'k'), 'CLOSED', /tree "config"/);
      await refused(tree.put('/a'), 'CLOSED');
      expect((await ReplicatedTree.open(client, 'config')).exists('/last')).to.equal(true);
    }),
  );
});
