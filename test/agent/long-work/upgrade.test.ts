import { expect } from 'chai';
import { TaskShell } from 'darx';
import { pack, unpack } from '../../../src/base/pack.js';
import { NameTable } from '../../../src/naming/name-table.js';
import type { ServerRecord } from '../../../src/server/names/name-keys.js';
import { storeOf } from '../../server/disk-support.js';
import { refused } from '../../support/failure.js';
import { storiesOf } from '../story.js';

class Early extends TaskShell {
  state = { uses: 0 };

  async use(feature) {
    const { ctx } = this;
    this.state.uses++;
    ctx.emit('harmless');
    if (feature === 'sleep') await ctx.sleep(1);
    if (feature === 'waitFor') await ctx.waitFor('go');
    if (feature === 'signal') await ctx.findTask('other').signal('go');
    if (feature === 'begin') await ctx.findTask<Early>('other').begin.use('nothing');
    if (feature === 'terminate') ctx.terminate();
    return this.state.uses;
  }
}

/** Makes a stopped server's record one of release 1, which has no `marks`. */
async function outdate(cluster, id) {
  await cluster.crash('names');
  const store = storeOf(cluster, 'names');
  const table = new NameTable(store);
  const record = unpack<ServerRecord>(table.get(`server/${id}`)[1]);
  delete record.marks;
  table.set(`server/${id}`, pack(record));
  await new Promise<void>((synced) => store.afterSync(synced));
  await cluster.restart('names');
}

describe('a handler beside a server of release 1', () => {
  storiesOf(Early)('is refused long work, until that server is upgraded', async (set) => {
    const { cluster, start } = set;
    const early = await start(Early, 'early');
    const old = await cluster.addServer();
    await cluster.crash(old);
    await outdate(cluster, old);
    await cluster.until(() =>
      early.signal('probe').then(
        () => false,
        () => true,
      ),
    );
    for (const feature of ['sleep', 'waitFor', 'signal', 'begin', 'terminate'])
      await refused(early.call.use(feature), 'UNSUPPORTED', new RegExp(`server ${old} runs`));
    expect(await early.call.use('nothing')).to.equal(1);
    await cluster.restart(old);
    await cluster.settled();
    expect(await early.call.use('sleep')).to.equal(2);
  });
});
