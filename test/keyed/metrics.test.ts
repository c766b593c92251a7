import { expect } from 'chai';
import { totalsByType } from '../../src/client/type-totals.js';
import { clusterMetrics } from '../../src/http/metrics.js';
import { allAsleep, Cart, keys, story } from './story.js';

describe('the metrics of keyed agents', () => {
  story('count agents, wakes, sleeps and promotions by type', async (darx, cluster) => {
    await Promise.all(keys(5).map((key) => darx.task(Cart, key).call.add(1)));
    await allAsleep(cluster);
    await darx.task(Cart, 'k0').setReplicas(2);
    await darx.task(Cart, 'k1').call.add(2);
    const text = await clusterMetrics(darx);
    const totals = {};
    for (const [, name, value] of text.matchAll(/^darx_(\w+)\{server="s\d",type="Cart"\} (\d+)$/gm))
      totals[name] = (totals[name] ?? 0) + Number(value);
    expect(totals).to.deep.equal({
      keyed_agents: 4,
      keyed_agents_awake: 1,
      wakes_total: 2,
      sleeps_total: 5,
      promotions_total: 1,
    });
  });

  story('tell a shard that has no leader from an empty one', async (darx, cluster) => {
    await Promise.all(keys(20).map((key) => darx.task(Cart, key).call.add(1)));
    const shards = await darx.listShards();
    const totals = async () => totalsByType(shards, await darx.stats())[0];
    expect(await totals()).to.include({ agents: 20, uncounted: 0 });
    const { leader } = shards[0];
    await cluster.crash('names');
    await cluster.crash(leader);
    const uncounted = shards.filter((shard) => shard.leader === leader).length;
    expect(await totals()).to.include({ uncounted });
  });
});
