import { expect } from 'chai';
import { release1, today } from './builds.js';
import type { Tally } from './programs/agents.js';
import { sites, whole } from './site.js';

describe('readers among servers of release 1', function () {
  this.timeout(120_000);
  const newSite = sites();

  it("answer release 1's client as the lead passes to and fro, and beside a turn", async () => {
    const site = newSite();
    await site.start('names', release1);
    await Promise.all([
      site.start('s1', today),
      site.start('s2', release1),
      site.start('s3', release1),
    ]);
    const tally = await (await site.connect(release1)).startTask<Tally>('Tally', 'tally');
    await whole(tally);
    let [known, running] = [0, true];
    const load = Promise.all(
      Array.from({ length: 8 }, async () => {
        while (running) {
          const least = known;
          const [read, written] = await Promise.all([tally.call.count(), tally.call.add()]);
          expect(read).to.be.at.least(least);
          known = Math.max(known, written);
        }
      }),
    );
    for (const server of ['s1', 's2', 's1', 's3', 's1']) await tally.setLeaderAt(server);
    running = false;
    await load;

    await tally.send.hang();
    expect(await tally.call.count()).to.equal(known);
  });
});
