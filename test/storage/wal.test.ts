import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { seededRandom } from '../../src/base/random.js';
import { contentsOf, synced, useFolder } from './helpers.js';

const SECTOR = 512;

describe("The disk store's WAL", () => {
  const folder = useFolder();
  let store;
  let crashes;

  const live = (name) => join(folder.path, 'live', name);
  const commit = (rows) => {
    for (const [key, text] of Object.entries(rows)) {
      if (text === undefined) store.remove('s', key);
      else store.put('s', key, Buffer.from(text));
    }
    return synced(store);
  };

  /** The folder as a crash would leave it now, with `change` made to the bytes of its WAL. */
  function crash(change = (_journal) => {}) {
    const path = join(folder.path, `crash ${crashes++}`);
    mkdirSync(path);
    for (const name of ['format', 'rows.mdb']) copyFileSync(live(name), join(path, name));
    const wal = readFileSync(live('rows.wal'));
    change(wal);
    writeFileSync(join(path, 'rows.wal'), wal);
    return path;
  }

  async function rowsIn(path) {
    const opened = await folder.open(path);
    const { s = {} } = contentsOf(opened);
    await opened.close();
    return s;
  }

  async function expectRefusal(path, why) {
    const error = await folder.open(path).catch((refusal) => refusal);
    expect(error.code).to.equal('STORAGE_DAMAGED');
    expect(error.message).to.include(path).and.include(why);
  }

  beforeEach(async () => {
    crashes = 0;
    store = await folder.open(live(''));
  });

  it('alone holds a small commit, which a start after a crash takes over for good', async () => {
    await commit({ kept: 'precious', gone: 'x' });
    await commit({ gone: undefined });
    expect(readFileSync(live('rows.mdb')).includes('precious')).to.equal(false);
    const path = crash();
    expect(await rowsIn(path)).to.eql({ kept: 'precious' });
    expect(existsSync(join(path, 'rows.wal'))).to.equal(false);
    expect(await rowsIn(path)).to.eql({ kept: 'precious' });
  });

  it('has all that was synced after a crash in any lap', async () => {
    const random = seededRandom('laps');
    const pick = (...choices) => choices[Math.floor(random() * choices.length)];
    const model = {};
    for (let step = 1; step <= 200; step++) {
      const key = pick('a', 'b', 'c', 'd');
      const size = step % 70 === 0 ? 2_100_000 : pick(-1, 0, 480, 490, 3960, 70_000, 300_000);
      if (size < 0) delete model[key];
      else model[key] = `${step},`.padEnd(size, key).slice(0, size);
      await commit({ [key]: model[key] });
      if (step % 10 === 0) expect(await rowsIn(crash()), `step ${step}`).to.eql(model);
    }
  });

  it('drops the whole of a commit of which any sector did not reach the disk', async () => {
    await commit({ a: 'old', b: 'old' });
    const before = readFileSync(live('rows.wal'));
    await commit({ a: 'new', b: 'n'.repeat(1200) });
    for (const sector of [8, 9, 10]) {
      const at = sector * SECTOR;
      const path = crash((wal) => before.copy(wal, at, at, at + SECTOR));
      expect(await rowsIn(path)).to.eql({ a: 'old', b: 'old' });
    }
    expect((await rowsIn(crash())).a).to.equal('new');
  });

  it('is refused if a commit has changed or is wiped, be it the last', async () => {
    await commit({ a: 'first' });
    await commit({ a: 'l'.repeat(600) });
    for (const at of [20, 8 * SECTOR + 5, 9 * SECTOR + 30]) {
      await expectRefusal(
        crash((wal) => (wal[at] ^= 1)),
        'fails its checksum',
      );
    }
    await expectRefusal(
      crash((wal) => wal.fill(0, 8 * SECTOR, 16 * SECTOR)),
      'fails its checksum',
    );
  });

  it('does not mind damage to a sector that holds no commit', async () => {
    await commit({ a: 'first' });
    expect(await rowsIn(crash((wal) => wal.fill(7, 20 * SECTOR)))).to.eql({ a: 'first' });
  });

  it('is refused if the disk has lost a commit before the last', async () => {
    const blank = readFileSync(live('rows.wal'));
    await commit({ a: 'first' });
    await commit({ b: 'second' });
    await expectRefusal(
      crash((wal) => blank.copy(wal, 0, 0, SECTOR)),
      'a gap',
    );
  });

  it('is refused if it is cut short or missing', async () => {
    await commit({ a: 'first' });
    const path = crash();
    truncateSync(join(path, 'rows.wal'), 8 * SECTOR);
    await expectRefusal(path, 'cut short');
    rmSync(join(path, 'rows.wal'));
    await expectRefusal(path, 'missing');
  });

  it('is refused beside an older rows.mdb', async () => {
    const path = crash();
    await commit({ large: 'x'.repeat(3_000_000) });
    await commit({ a: 'later' });
    copyFileSync(live('rows.wal'), join(path, 'rows.wal'));
    await expectRefusal(path, 'older');
  });

  it('is refused beside a rows.mdb from before it was made, and is left as it is', async () => {
    await store.close();
    const stopped = readFileSync(live('rows.mdb'));
    store = await folder.open(live(''));
    await commit({ a: 'later' });
    const path = crash();
    writeFileSync(join(path, 'rows.mdb'), stopped);
    await expectRefusal(path, 'older');
    expect(readFileSync(join(path, 'rows.wal')).includes('later')).to.equal(true);
  });

  it('is passed over if a crash left it behind after its last checkpoint, or half made', async () => {
    await commit({ a: 'old' });
    const stale = readFileSync(live('rows.wal'));
    await commit({ a: 'new' });
    await store.close();
    for (const leftOver of [stale, stale.subarray(0, 700), Buffer.alloc(0), Buffer.alloc(4096)]) {
      writeFileSync(live('rows.wal'), leftOver);
      expect(await rowsIn(live(''))).to.eql({ a: 'new' });
    }
  });
});
