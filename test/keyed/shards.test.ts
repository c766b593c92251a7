/** Shards heal, move and catch up as any group does. */
import { expect } from 'chai';
import { refused } from '../support/failure.js';
import { Cart, keys, restartAll, story } from './story.js';

const addToAll = (darx, count, item) =>
  Promise.all(keys(count).map((key) => darx.task(Cart, key).call.add(item)));
const itemsOfAll = (darx, count) =>
  Promise.all(keys(count).map((key) => darx.task(Cart, key).call.items()));

describe('a shard', () => {
  for (const [how, catchUpEntries] of [
    ['the agents that changed', 50_000],
    ['all agents', 1],
  ]) {
    story(
      `brings a server that was away up to date with ${how}`,
      async (darx, cluster) => {
        await addToAll(darx, 200, 1);
        await cluster.crash('s3');
        await addToAll(darx, 20, 2);
        await darx.task(Cart, 'k199').terminate();
        await cluster.restart('s3');
        await cluster.settled();
        await cluster.crash('s1');
        await cluster.crash('s2');
        const expected = keys(199).map((_, i) => (i < 20 ? [1, 2] : [1]));
        expect(await itemsOfAll(darx, 199)).to.deep.equal(expected);
        await refused(darx.findTask('Cart/k199').call.items(), 'UNKNOWN_AGENT');
      },
      { limits: { catchUpEntries, feedBytes: 1024 } },
    );
  }

  for (const compactionBytes of [64, 16_384]) {
    story(
      `restarts with its journal in any state, with compactionBytes ${compactionBytes}`,
      async (darx, cluster) => {
        const added = [];
        for (let round = 0; round < 24; round++) {
          added.push('x'.repeat(round % 5 === 4 ? 900 : round));
          await addToAll(darx, 6, added.at(-1));
          if (round % 4 === 1) await darx.task(Cart, 'k0').call.label({ round: String(round) });
          if (round % 3 === 2) await restartAll(cluster);
        }
        expect(await itemsOfAll(darx, 6)).to.deep.equal(keys(6).map(() => added));
      },
      { limits: { compactionBytes } },
    );
  }

  story('moves off servers that are drained, while it serves', async (darx, cluster) => {
    await addToAll(darx, 50, 1);
    const old = [...cluster.servers];
    for (let i = 0; i < 3; i++) await cluster.addServer();
    for (const server of old) {
      await Promise.all([darx.drain(server), addToAll(darx, 50, server)]);
      await cluster.crash(server);
    }
    expect(await itemsOfAll(darx, 50)).to.deep.equal(keys(50).map(() => [1, ...old]));
  });

  story('has a status and a policy, and takes no message', async (darx) => {
    await addToAll(darx, 10, 1);
    const shards = (await darx.listShards()).map(({ name }) => darx.findTask(name));
    const statuses = await Promise.all(shards.map((shard) => shard.status()));
    expect(statuses.reduce((sum, { agents }) => sum + agents.total, 0)).to.equal(10);
    await shards[0].switchReplicationStrategy('active');
    expect((await shards[0].status()).strategy).to.equal('active');
    await refused(shards[0].call.add(1), 'INVALID_ARGUMENT', /shard/);
    expect(await addToAll(darx, 10, 2)).to.deep.equal(keys(10).map(() => 2));
  });
});
