import { expect } from 'chai';
import { TaskShell } from 'darx';
import { refused } from '../support/failure.js';
import { allAsleep, awake, Cart, keys, leaderOf, restartAll, story } from './story.js';

class Note extends TaskShell {
  static replication = { shards: 1 };
  state = {};
  label(labels) {
    this.ctx.setLabels(labels);
  }
}
const withNotes = { agents: [Cart, Note] };

async function listed(darx, query, field = 'key') {
  const found = [];
  for await (const task of darx.tasks({ type: Cart, ...query })) found.push(task[field]);
  return found;
}

const label = (darx, some, labelsOf = (_) => ({}), type: unknown = Cart) =>
  Promise.all(some.map((key, i) => darx.task(type, key).call.label(labelsOf(i))));

const PAID = { status: 'paid' };

describe('a listing of keyed agents', () => {
  story(
    'gives each once, in order, over shards and pages, and wakes none',
    async (darx, cluster) => {
      const all = keys(300);
      await label(darx, all, (i) => ({ n: `${i}` }));
      await allAsleep(cluster);
      expect(await listed(darx, {})).to.deep.equal(all.toSorted());
      for await (const task of darx.tasks({ type: 'Cart', labels: { n: '7' } }))
        expect(task).to.deep.equal({
          name: 'Cart/k7',
          type: 'Cart',
          key: 'k7',
          labels: { n: '7' },
        });
      const twenties = all.filter((key) => key.startsWith('k2')).sort();
      expect(await listed(darx, { prefix: 'k2' })).to.deep.equal(twenties);
      expect(await listed(darx, { prefix: 'k2', after: 'k1' })).to.deep.equal(twenties);
      expect(await listed(darx, { prefix: 'k2', after: 'k2' })).to.deep.equal(twenties.slice(1));
      expect(await listed(darx, { prefix: 'k2', after: 'k3' })).to.deep.equal([]);
      expect(await awake(darx)).to.equal(0);
    },
  );

  story('orders keys by code point, whatever they hold', async (darx) => {
    const odd = ['a', 'a\0', 'a\0b', 'a/b', 'é', '\uff5e', '😀', '😀'.repeat(62)];
    await label(darx, odd, () => PAID);
    for (const labels of [{}, PAID]) {
      expect(await listed(darx, { labels })).to.deep.equal(odd);
      for (const [i, after] of odd.entries())
        expect(await listed(darx, { labels, after })).to.deep.equal(odd.slice(i + 1));
    }
  });

  story(
    'finds those with all the labels, though each alone is common',
    async (darx) => {
      const all = keys(1300).sort();
      const both = { even: 'yes', odd: 'yes' };
      const labelsOf = (i) => (i % 1200 === 50 ? both : i % 2 ? { odd: 'yes' } : { even: 'yes' });
      await label(darx, all, labelsOf, Note);
      expect(await listed(darx, { type: Note, labels: both })).to.deep.equal([all[50], all[1250]]);
      expect(await listed(darx, { type: Note, labels: { odd: 'yes' } })).to.have.length(652);
      expect(await listed(darx, { type: Note, labels: { odd: 'ye' } })).to.deep.equal([]);
    },
    { ...withNotes, servers: 1 },
  );

  story(
    'follows changes of labels and ends at once, and outlives a restart',
    async (darx, cluster) => {
      await label(darx, ['a', 'b', 'c'], () => PAID);
      await darx.task(Cart, 'a').call.label({ status: 'sent' });
      await darx.task(Cart, 'b').terminate();
      expect(await listed(darx, { labels: PAID })).to.deep.equal(['c']);
      await restartAll(cluster);
      expect(await listed(darx, {}, 'labels')).to.deep.equal([{ status: 'sent' }, PAID]);
    },
  );

  story('goes on through a takeover', async (darx, cluster) => {
    const all = keys(150).sort();
    await label(darx, all, () => PAID);
    const found = [];
    for await (const { key } of darx.tasks({ type: Cart, labels: PAID })) {
      if (found.push(key) === 5) await cluster.crash(await leaderOf(darx.task(Cart, key)));
    }
    expect(found).to.deep.equal(all);
  });

  story('is not answered by a deposed leader', async (darx, cluster) => {
    const cart = darx.task(Cart, 'a');
    await cart.call.label({ status: 'new' });
    const deposed = await leaderOf(cart);
    const reader = await cluster.connect({ id: 'reader' });
    await listed(reader, {});
    const others = [...cluster.servers.filter((id) => id !== deposed), 'names'];
    await cluster.partition([deposed, 'reader'], [...others]);
    await cluster.partition(deposed, 'client');
    await cart.call.label(PAID);
    const listing = listed(reader, { labels: PAID });
    await cluster.sleep(3000);
    await cluster.heal();
    expect(await listing).to.deep.equal(['a']);
  });

  story(
    'includes the agents with groups of their own, unless they are gone or of another type',
    async (darx) => {
      await (await darx.startTask(Cart, 'Cart/early')).call.label(PAID);
      expect(await listed(darx, {})).to.deep.equal(['early']);
      await label(darx, ['gone', 'plain', 'promoted'], () => PAID);
      await (await darx.startTask(Cart, 'Cart/late')).call.label(PAID);
      await darx.startTask(Cart, 'keyless');
      await darx.startTask(Note, 'Cart/note');
      for (const key of ['gone', 'promoted']) await darx.task(Cart, key).setReplicas(2);
      await darx.task(Cart, 'gone').terminate();
      await darx.task(Cart, 'promoted').call.label({ status: 'sent' });
      expect(await listed(darx, {})).to.deep.equal(['early', 'late', 'plain', 'promoted']);
      expect(await listed(darx, { labels: PAID })).to.deep.equal(['early', 'late', 'plain']);
      expect(await listed(darx, { labels: { status: 'sent' } })).to.deep.equal(['promoted']);
    },
    withNotes,
  );

  story('gives an agent once at each moment of its promotion', async (darx, cluster) => {
    await label(darx, ['a', 'b'], () => PAID);
    const promoted = darx.task(Cart, 'a').setReplicas(2);
    const listings = Array.from({ length: 60 }, (_, ms) =>
      cluster.sleep(ms).then(() => listed(darx, { labels: ms % 2 ? PAID : {} })),
    );
    for (const found of await Promise.all(listings)) expect(found).to.deep.equal(['a', 'b']);
    await promoted;
  });

  story(
    'fails rather than leave out the agents of a lost shard',
    async (darx, cluster) => {
      await label(darx, keys(8));
      await restartAll(cluster);
      await refused(listed(darx, {}), 'AGENT_LOST', /^Shard .* gives up all its agents/);
    },
    { ephemeral: true },
  );

  story('needs no name service', async (darx, cluster) => {
    await label(darx, ['a', 'b']);
    await cluster.crash('names');
    expect(await listed(darx, {})).to.deep.equal(['a', 'b']);
  });

  story(
    'covers all types if it names none, and makes no shards',
    async (darx) => {
      expect(await listed(darx, {})).to.deep.equal([]);
      expect(await darx.listShards()).to.deep.equal([]);
      await label(darx, ['a'], () => PAID, Note);
      await label(darx, ['b', 'c'], (i) => (i ? {} : PAID));
      const query = { type: undefined, labels: PAID };
      expect(await listed(darx, query, 'name')).to.deep.equal(['Cart/b', 'Note/a']);
    },
    withNotes,
  );

  story('ends by its signal, or by its timeout with the reason', async (darx, cluster) => {
    await label(darx, ['a', 'b']);
    const stop = new AbortController();
    await refused(async () => {
      for await (const task of darx.tasks({ signal: stop.signal })) stop.abort(task);
    }, 'ABORTED');
    await cluster.isolate('client');
    await refused(listed(darx, { timeoutMs: 500 }), 'TIMEOUT', /listing of agents did not end/);
  });

  story('refuses a bad query', async (darx) => {
    await refused(listed(darx, { type: 'Carts' }), 'UNKNOWN_TYPE', /Did you mean "Cart"/);
    await refused(listed(darx, { label: PAID }), 'INVALID_ARGUMENT', /Did you mean "labels"/);
    await refused(listed(darx, { labels: { n: 1 } }), 'INVALID_ARGUMENT', /label "n"/);
    await refused(listed(darx, { prefix: 1 }), 'INVALID_ARGUMENT', /prefix/);
    await refused(listed(darx, { type: undefined, after: 'a' }), 'INVALID_ARGUMENT', /type/);
  });
});
