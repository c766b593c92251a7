import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { Witness } from '../../cluster/fixtures/witness.js';
import { refused } from '../../support/failure.js';
import { until } from '../../support/until.js';
import { embedded } from '../embedded.js';

describe('a server and its data folder', () => {
  const site = embedded([Witness]);
  const path = (...parts: string[]) => join(site.folder, ...parts);

  it('refuses a folder in use, an id in use, and a folder of another id or of a name server', async () => {
    await (await site.names('spare')).stop();
    await site.names();
    const first = await site.server('a');
    const task = await (await site.connect([first])).startTask(Witness, 'w');
    await refused(site.server('b', { data: path('a') }), 'CONFLICT', /is in use by/);
    await refused(site.server('a', { data: path('twin') }), 'CONFLICT', /id a already runs/);
    await refused(site.server('b', { data: path('spare') }), 'CONFLICT', /a name server's/);
    expect(await task.call.note('x', 0)).to.equal(1);
    await first.stop();
    await refused(site.server('b', { data: path('a') }), 'CONFLICT', /belongs to server a/);
  });

  it('lets one of two servers live that start together under one id', async () => {
    await site.names();
    const fates = ['one', 'two'].map((folder) =>
      site.server('a', { data: path(folder) }).then(
        ({ stopped }) => stopped,
        (error) => error,
      ),
    );
    expect(await Promise.race(fates)).to.include({ code: 'CONFLICT' });
    const darx = await site.connect([await site.server('b')]);
    await (await darx.startTask(Witness, 'w', { minInSync: 2 })).call.report();
  });

  it("refuses another cluster's name service and a newer format, and keeps its data", async () => {
    await site.names('other');
    await site.server('x');
    const other = site.url;
    await site.names();
    const first = await site.server('a');
    await (await (await site.connect([first])).startTask(Witness, 'w')).call.note('x', 0);
    await first.stop();

    await refused(site.server('a', { names: other }), 'CONFLICT', /another cluster/);
    const format = readFileSync(path('a', 'format'));
    writeFileSync(path('a', 'format'), 'darx 99\n');
    await refused(site.server('a'), 'INCOMPATIBLE', /format 99/);
    writeFileSync(path('a', 'format'), format);
    const darx = await site.connect([await site.server('a')]);
    expect((await darx.findTask<Witness>('w').call.report()).total).to.equal(1);
  });

  it('finds a changed byte in its file, names the agent, and gets it back from a peer', async () => {
    await site.names();
    const [a, b] = await Promise.all([site.server('a'), site.server('b')]);
    const darx = await site.connect([a, b]);
    const task = await darx.startTask(Witness, 'w');
    await task.call.store(1, 'the right text');
    await a.stop();
    const rows = readFileSync(path('a', 'rows.mdb'), 'latin1');
    writeFileSync(path('a', 'rows.mdb'), rows.replaceAll('right text', 'wrong text'), 'latin1');

    const { events } = (await site.server('a')).stats();
    const { message } = events.find(({ kind }) => kind === 'damage')!;
    expect(message).to.include(path('a')).and.include('agent "w"');
    const healed = ({ server, inSync }) => server === 'a' && inSync;
    await until(async () => (await task.status()).replicants.some(healed));
    await task.setLeaderAt('a');
    expect((await task.readState()).bulk.get(1)).to.equal('the right text');
  });
});
