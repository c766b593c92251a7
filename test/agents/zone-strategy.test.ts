import { expect } from 'chai';
import { simulate } from 'darx/testing';
import { Counter } from '../../agents/counter.js';
import { ZoneStrategy } from '../../agents/zone-strategy.js';
import { refused } from '../support/failure.js';

const ZONES = { east: ['s1', 's2'], west: ['s3', 's4'] };
const servers = Object.entries(ZONES).flatMap(([zone, ids]) => ids.map((id) => ({ id, zone })));

function story(title, scenario, options = {}) {
  it(title, () =>
    simulate({ agents: [Counter, ZoneStrategy], servers, ...options }, async (cluster) => {
      const strategy = new ZoneStrategy();
      const hits = await cluster.client.startTask(Counter, 'hits', { replicas: 4, strategy });
      await hits.setLeaderAt('s1');
      await scenario(cluster, hits);
    }),
  );
}

describe('the zone strategy', () => {
  story('waits for one backup in each zone, and not for the other', async (cluster, hits) => {
    const hasty = hits.with({ timeoutMs: 500 });
    await cluster.slowDisk('s3', 4000);
    expect(await hasty.call.add(1)).to.equal(1);
    await cluster.slowDisk('s4', 4000);
    await refused(hasty.call.add(1), 'TIMEOUT');
  });

  story('keeps its rule through a takeover and a restart of all', async (cluster, hits) => {
    await cluster.crash('s1');
    await cluster.leaderOf(hits);
    for (const server of cluster.servers) await cluster.crash(server);
    await cluster.heal();
    await cluster.settled();
    await hits.setLeaderAt('s2');
    await cluster.slowDisk('s4', 4000);
    expect(await hits.with({ timeoutMs: 500 }).call.add(1)).to.equal(1);
    const { replicants } = await hits.status();
    expect(replicants.map(({ subclass }) => subclass)).to.eql(Array(4).fill('ZoneStrategy'));
  });

  story('outlives a zone', async (cluster, hits) => {
    await hits.call.add(1);
    for (const server of ZONES.east) await cluster.crash(server);
    expect(await hits.call.add(1)).to.equal(2);
  });

  story('lets no backup take over that may lack what was committed', async (cluster, hits) => {
    await cluster.delay('s1', 's3', 400, { oneWay: true });
    await hits.call.add(1);
    await cluster.breakStreams('s1', 's3');
    await Promise.all(['s1', 's2', 's4'].map((server) => cluster.crash(server)));
    await refused(hits.call.add(1), 'UNAVAILABLE', /waits for s\d, s\d, s\d/);
    await cluster.restart('s4');
    expect(await hits.call.add(1)).to.equal(2);
  });

  story(
    'loses nothing and doubles nothing under chaos',
    async (cluster, hits) => {
      cluster.chaos({ everyMs: 300, spare: ['client'] });
      for (let count = 1; count <= 40; count++) {
        expect(await hits.call.add(1)).to.equal(count);
        await cluster.sleep(50);
      }
      await cluster.heal();
      await cluster.assertAgree(hits);
    },
    { seeds: 10, limits: { unavailableMs: 600_000, poisonAttempts: 1000 } },
  );
});
