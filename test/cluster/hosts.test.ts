import { networkInterfaces } from 'node:os';
import { expect } from 'chai';
import { simulate } from 'darx/testing';
import { embedded } from '../server/embedded.js';
import { refused } from '../support/failure.js';
import { Witness } from './fixtures/witness.js';

const hasIpv6 = Object.values(networkInterfaces()).some((all) =>
  all!.some(({ address }) => address === '::1'),
);

describe('servers on several hosts', () => {
  const site = embedded([Witness]);
  const portOf = (address: string) => address.split(':').at(-1);

  (hasIpv6 ? it : it.skip)('find each other by IPv6, by name, and as advertised', async () => {
    await site.names('names', '[::1]:0');
    const a = await site.server('a', { listen: '[::1]:0' });
    const b = await site.server('b', { listen: 'localhost:0' });
    const first = await site.server('c');
    await first.stop();
    const advertise = `localhost:${portOf(first.address)}`;
    await site.server('c', { listen: first.address, advertise });

    const darx = await site.connect([a]);
    const task = await darx.startTask(Witness, 'w', { minInSync: 3 });
    const addresses = [`[::1]:${portOf(a.address)}`, `localhost:${portOf(b.address)}`, advertise];
    expect((await darx.servers()).map(({ address }) => address)).to.deep.equal(addresses);
    for (const [serial, id] of ['a', 'b', 'c'].entries()) {
      await task.setLeaderAt(id);
      expect(await task.call.note('x', serial)).to.equal(serial + 1);
    }
  });

  it('must say where they are if they listen everywhere', async () => {
    await site.names();
    await refused(site.server('a', { listen: '[::]:0' }), 'INVALID_ARGUMENT', /--advertise/);
  });

  it('start before their name service', async () => {
    const gone = await site.names();
    await gone.stop();
    const starting = Promise.all([site.server('a'), site.server('b')]);
    await refused(site.server('c', { signal: AbortSignal.timeout(300) }), 'ABORTED');
    await site.names('names', gone.address);
    const darx = await site.connect(await starting);
    const task = await darx.startTask(Witness, 'w', { minInSync: 2 });
    expect(await task.call.note('x', 0)).to.equal(1);
  });

  it('spread each group over the zones, also when they heal it', () => {
    const servers = ['x', 'x', 'x', 'y', 'y', 'z'].map((zone) => ({ zone }));
    return simulate({ agents: [Witness], servers }, async (cluster) => {
      const { client } = cluster;
      const zonesOf = ({ replicants }) =>
        replicants.map(({ server }) => servers[cluster.servers.indexOf(server)]!.zone).sort();
      await Promise.all(Array.from({ length: 8 }, (_, i) => client.startTask(Witness, `w${i}`)));
      for (const victim of [undefined, 's1', 's4']) {
        if (victim) await cluster.crash(victim);
        await cluster.settled();
        const all = (await client.listTasks()).map(zonesOf);
        expect(all).to.deep.equal(Array(8).fill(['x', 'y', 'z']));
      }
    });
  });
});
