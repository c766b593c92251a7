import { join } from 'node:path';
import { expect } from 'chai';
import { failureOf } from '../support/failure.js';
import { until } from '../support/until.js';
import { release1, today } from './builds.js';
import type { Keeper } from './programs/agents.js';
import { SERVERS, sites, whole } from './site.js';

/** Each build has its own class of error, so this goes by the code. */
async function refused(action: PromiseLike<unknown>, code: string, message = /./): Promise<void> {
  const error = await failureOf(action);
  expect(error.code, error.message).to.equal(code);
  expect(error.message).to.match(message);
}

describe('keyed agents and release 1', function () {
  this.timeout(180_000);
  const newSite = sites();

  it('are refused, with the reason, until the last server is upgraded', async () => {
    const site = newSite();
    await site.startAll(release1);
    const darx = await site.connect(today);
    const named = await darx.startTask<Keeper>('Keeper', 'Keeper/named', { replicas: 3 });
    await named.call.add(10);
    for (const id of SERVERS) {
      const keyed = darx.task<Keeper>('Keeper', 'a');
      await refused(keyed.call.add(1), 'UNSUPPORTED', /every server to be upgraded/);
      expect(await darx.listShards()).to.deep.equal([]);
      expect((await darx.backup(join(site.folder, 'b'))).agents).to.deep.equal([named.name]);
      await whole(named);
      await site.stop(id);
      await site.start(id, today);
    }
    expect(await darx.task<Keeper>('Keeper', 'a').call.add(1)).to.equal(1);
    expect(await darx.task<Keeper>('Keeper', 'named').call.add(1)).to.equal(11);
  });

  it("leave that release's client working, which reaches them by name", async () => {
    const site = newSite();
    await site.startAll(today);
    const [darx, old] = await Promise.all([site.connect(today), site.connect(release1)]);
    const named = await old.startTask<Keeper>('Keeper', 'named');
    const file = join(site.folder, 'backup');
    await darx.backup(file);
    expect((await old.restore(file)).skipped).to.deep.equal(['named']);

    await darx.task<Keeper>('Keeper', 'a').call.add(1);
    expect((await old.listTasks()).map(({ name }) => name)).to.deep.equal(['named']);
    const found = old.findTask<Keeper>('Keeper/a');
    expect(await found.call.add(1)).to.equal(2);
    expect((await found.readState()).count).to.equal(2);
    await refused(old.findTask<Keeper>('Keeper/b').call.add(1), 'UNKNOWN_AGENT');
    await named.call.tell('Keeper/a', 1);
    await until(async () => (await found.call.add(0)) === 3);
    await site.kill((await found.status()).leader);
    expect(await found.call.add(1)).to.equal(4);

    await darx.backup(file);
    await refused(old.restore(file), 'INCOMPATIBLE', /newer darx/);
    await darx.task('Keeper', 'a').setReplicas(2);
    expect(await found.call.add(1)).to.equal(5);
  });
});
