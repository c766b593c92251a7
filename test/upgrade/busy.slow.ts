import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { release1, today, type Build } from './builds.js';
import type { Tally } from './programs/agents.js';
import { SERVERS, sites, whole } from './site.js';

describe('a busy server beside release 1', function () {
  this.timeout(120_000);
  const newSite = sites();

  async function setUp(servers: Build[], caller: Build) {
    const site = newSite();
    await site.start('names', release1);
    await Promise.all(servers.map((build, i) => site.start(SERVERS[i]!, build)));
    const tally = await (await site.connect(caller)).startTask<Tally>('Tally', 'tally');
    await whole(tally);
    await tally.setLeaderAt('s1');
    await whole(tally);
    const { epoch } = await tally.status();
    return { site, tally, takeovers: async () => (await tally.status()).epoch - epoch };
  }

  it("runs the call of release 1's client once", async () => {
    const { tally, takeovers } = await setUp([today, today, today], release1);
    expect(await tally.call.crunch(3000)).to.equal(1);
    expect(await takeovers()).to.equal(0);
  });

  it('is suspected by peers of release 1, as they always did', async () => {
    const { site, tally, takeovers } = await setUp([today, release1, release1], today);
    expect(await tally.call.crunch(2000)).to.equal(1);
    expect(await takeovers()).to.be.above(0);
    expect(site.logs).not.to.include('malformed');
  });

  it('bears the silence of a server of release 1 for as long as before', async () => {
    const { tally, takeovers } = await setUp([release1, today, today], today);
    // By now the others have their vouchers, and a shorter deadline for each other.
    await sleep(2000);
    expect(await tally.call.crunch(300)).to.equal(1);
    expect(await takeovers()).to.equal(0);
  });
});
