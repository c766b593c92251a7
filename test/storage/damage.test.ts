import { readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import type { DarxError } from '../../src/base/errors.js';
import { seededRandom } from '../../src/base/random.js';
import { bytes } from '../naming/helpers.js';
import { refused } from '../support/failure.js';
import { contentsOf, synced, useFolder } from './helpers.js';

describe('A damaged disk store', () => {
  const folder = useFolder();
  const file = (name = 'rows.mdb'): string => join(folder.path, name);
  const large = `${'x'.repeat(100_000)}needle${'y'.repeat(100_000)}`;
  const sound = { other: { k: 'untouched' } };

  /** Changes the byte at `offset` from where `marker` lies in the file. */
  function flip(marker: string, offset = 0): void {
    const data = readFileSync(file());
    expect(data.includes(marker), marker).to.equal(true);
    for (let at = -1; (at = data.indexOf(marker, at + 1)) >= 0;) data[at + offset]! ^= 1;
    writeFileSync(file(), data);
  }

  async function reopened(store) {
    await store.close();
    return contentsOf(await folder.open());
  }

  async function expectRefusal(): Promise<void> {
    const error = await refused(folder.open(), 'STORAGE_DAMAGED');
    expect(error.message).to.include(folder.path).and.include('Move it away');
  }

  beforeEach(async () => {
    const store = await folder.open();
    store.put('agent', 'first', bytes('precious'));
    store.put('agent', 'large', bytes(large));
    store.put('other', 'k', bytes('untouched'));
    await store.close();
  });

  it('reports the space of a changed value at every start, until that is written to', async () => {
    flip('precious');
    let store = await folder.open();
    store.put('other', 'k', bytes('untouched'));
    await store.close();
    store = await folder.open();
    expect(contentsOf(store)).to.eql({ 'agent!': { large }, ...sound });
    store.remove('agent', 'large');
    expect(await reopened(store)).to.eql(sound);
  });

  it('serves no part of a large row with a changed piece, which can be written anew', async () => {
    flip('needle');
    const store = await folder.open();
    expect(contentsOf(store)).to.eql({ 'agent!': { first: 'precious' }, ...sound });
    store.put('agent', 'large', bytes(large));
    expect(await reopened(store)).to.eql({ agent: { first: 'precious', large }, ...sound });
  });

  it('reports the space of a changed key', async () => {
    flip('agent\0first', 10);
    expect(contentsOf(await folder.open())).to.eql({ 'agent!': { large }, ...sound });
  });

  it('is refused if a row has strayed into another space', async () => {
    flip('other\0k', 4);
    await expectRefusal();
  });

  it('is refused if its file is cut short, at every start', async () => {
    for (const size of [8192, 100, 0]) {
      truncateSync(file(), size);
      await expectRefusal();
    }
    rmSync(file());
    await expectRefusal();
  });

  it('is refused if its pages, its head or its format are garbage', async () => {
    const data = readFileSync(file());
    writeFileSync(file(), data.fill('garbage', data.length / 4));
    await expectRefusal();
    writeFileSync(file(), data.fill('garbage'));
    await expectRefusal();
    writeFileSync(file('format'), 'garbage');
    await expectRefusal();
  });

  it('is refused or sound, and never crashes, whichever page header is hit', async () => {
    const random = seededRandom('headers');
    const below = (limit: number): number => Math.floor(random() * limit);
    const original = await folder.open();
    for (let i = 0; i < 300; i++) {
      original.put(`space${i % 7}`, `${i}`, bytes('v'.repeat(below(300))));
      if (i % 50 === 0) await synced(original);
    }
    original.remove('agent', 'large');
    await original.close();
    const again = await folder.open();
    const expected = contentsOf(again);
    await again.close();
    const whole = readFileSync(file());
    let refusals = 0;
    for (let round = 0; round < 60; round++) {
      const data = Buffer.from(whole);
      // The first two pages say which commit is the last, and no check can tell if they lie.
      for (let i = 0; i < 2; i++)
        data[(2 + below(data.length / 4096 - 2)) * 4096 + below(32)] = below(256);
      writeFileSync(file(), data);
      const store = await folder.open().catch((error: DarxError) => {
        expect(error.code).to.equal('STORAGE_DAMAGED');
        refusals++;
      });
      if (!store) continue;
      const found = contentsOf(store);
      for (const [space, rows] of Object.entries(expected)) {
        if (!(`${space}!` in found)) expect(found[space]).to.eql(rows);
      }
      for (let i = 0; i < 300; i++) store.remove(`space${i % 7}`, `${i}`);
      await synced(store);
      await store.close();
    }
    expect(refusals).to.be.within(1, 59);
  });

  it('does not mind garbage in its lock files', async () => {
    for (const name of ['owner.mdb', 'owner.mdb-lock', 'rows.mdb-lock']) {
      writeFileSync(file(name), Buffer.alloc(9000, 'garbage'));
    }
    expect(contentsOf(await folder.open())).to.include.keys('agent', 'other');
  });
});
