import { expect } from 'chai';
import { failureOf } from '../support/failure.js';
import { release1, today } from './builds.js';
import type { Witness } from './programs/agents.js';
import { SERVERS, sites, whole } from './site.js';

describe('long work in a rolling upgrade', function () {
  this.timeout(180_000);
  const newSite = sites();

  it('is refused by leaders of either build, until the last server is upgraded', async () => {
    const site = newSite();
    await site.startAll(release1);
    const darx = await site.connect(today);
    const task = await darx.startTask<Witness>('Witness', 'w', { replicas: 3 });
    for (const id of SERVERS) {
      await whole(task);
      await task.setLeaderAt('s1');
      const attempts = [
        task.begin.note('job', 1),
        task.signal('s'),
        task.terminate({ force: true }),
      ];
      for (const error of await Promise.all(attempts.map((attempt) => failureOf(attempt))))
        expect(error, error.message).to.include({ code: 'UNSUPPORTED', outcome: 'not-handled' });
      await site.stop(id);
      await site.start(id, today);
    }
    await whole(task);
    expect(await (await task.begin.note('job', 1)).result()).to.equal(1);
  });
});
