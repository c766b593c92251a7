import { copyFileSync, existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { seededRandom } from '../../src/base/random.js';
import { openDatabase } from '../../src/storage/database.js';
import { compareKeys, ephemeralStore, type Store } from '../../src/storage/store.js';
import { AFTER_ALL_KEYS } from '../../src/storage/table.js';
import type { Sandbox } from '../../src/testing/faults/sandbox.js';
import { FaultyStore } from '../../src/testing/faults/faulty-store.js';
import { SimulatedDisk } from '../../src/testing/simulation/disk.js';
import { bytes } from '../naming/helpers.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { contentsOf, synced, useFolder } from './helpers.js';

const LETTERS = ['', '\0', '\x01', 'a', 'b', 'þ', 'ÿ', '\ue000', '\uffff', '😀', '\u{10ffff}'];
const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));
const keysOf = (store: Store, table: string) =>
  store
    .table(table)
    .range('', AFTER_ALL_KEYS, Infinity)
    .map(([key]) => key);

/** Compares a store with maps under random use. `reopen` is given a store that is synced. */
async function checkAgainstModel(
  seed: string,
  store: Store,
  sizes: number[],
  reopen: (store: Store) => Store | Promise<Store>,
): Promise<void> {
  const random = seededRandom(seed);
  const pick = <T>(choices: T[]): T => choices[Math.floor(random() * choices.length)]!;
  const anyKey = () => pick(LETTERS) + pick(LETTERS) + (random() < 0.05 ? 'k'.repeat(992) : '');
  const model = new Map(['t', 't1', 'u'].map((name) => [name, new Map<string, Buffer>()]));
  const same = (a?: Uint8Array, b?: Buffer) => (a && b ? b.equals(a) : a === b);
  for (let step = 1; step <= 2000; step++) {
    const [name, rows] = pick([...model]);
    const [table, key, dice, at] = [store.table(name), anyKey(), random(), `step ${step}`];
    if (dice < 0.6) {
      rows.set(key, Buffer.alloc(step % 900 === 0 ? 130 * sizes.at(-1)! : pick(sizes), at));
      table.put(key, rows.get(key)!);
    } else if (dice < 0.997) {
      rows.delete(key);
      table.remove(key);
    } else {
      store.dropTable(name);
      model.delete(name);
      model.set(`t${step}`, new Map());
      continue;
    }
    const [from, to, limit] = [anyKey(), anyKey(), pick([0, 1, 3, 8])];
    expect(same(table.get(from), rows.get(from)), at).to.equal(true);
    const found = table.range(from, to, limit);
    const within = [...rows.keys()].filter((k) => byBytes(from, k) <= 0 && byBytes(k, to) < 0);
    expect(
      found.map(([k]) => k),
      at,
    ).to.eql(within.sort(byBytes).slice(0, limit));
    expect(
      found.every(([k, value]) => same(value, rows.get(k))),
      at,
    ).to.equal(true);
    if (random() < 0.2) await synced(store);
    if (step % 250 === 0) {
      await synced(store);
      store = await reopen(store);
      for (const left of store.tables()) if (!model.has(left)) store.dropTable(left);
      for (const [n, kept] of model)
        expect(keysOf(store, n), at).to.eql([...kept.keys()].sort(byBytes));
    }
    expect(store.tables(), at).to.eql([...model.keys()].filter((n) => model.get(n)!.size).sort());
  }
}

describe('Tables in memory', () => {
  function faulty(disk: SimulatedDisk) {
    const world = { diskMs: () => 0, clock: { defer: setImmediate } };
    const sandbox = { alive: true, world, machine: {}, enter: (event: () => void) => event() };
    return { sandbox, store: new FaultyStore(sandbox as unknown as Sandbox, disk.open()) };
  }

  it('order keys as their UTF-8 bytes', () => {
    const keys = LETTERS.flatMap((a) => LETTERS.map((b) => b + a));
    expect([...keys].sort(compareKeys)).to.eql(keys.sort(byBytes));
  });

  it('refuse a key that is too long, or is not text', () => {
    for (const key of ['þ'.repeat(501), '\ud800']) {
      expect(() => ephemeralStore().table('t').put(key, bytes(''))).to.throw('1,000 bytes');
    }
  });

  it('equal maps in the ephemeral store', () =>
    checkAgainstModel('ephemeral', ephemeralStore(), [0, 10, 300], (store) => store));

  it('equal maps on a simulated disk, and on its copies', () => {
    let disk = new SimulatedDisk();
    const reopen = () => faulty((disk = disk.copy())).store;
    return checkAgainstModel('simulated', reopen(), [0, 10, 300], reopen);
  });

  it('lose unsynced writes in a simulated crash, and report a damaged row', async () => {
    const disk = new SimulatedDisk();
    const before = faulty(disk);
    before.store.table('t').put('synced', bytes('x'));
    await synced(before.store);
    before.store.table('t').put('lost', bytes('x'));
    before.sandbox.alive = false;
    await before.store.close();
    const { store } = faulty(disk);
    expect(keysOf(store, 't')).to.eql(['synced']);
    const reported: string[] = [];
    store.onDamage = (table) => reported.push(table);
    disk.damageRow(() => 0);
    expect(() => store.table('t').get('synced')).to.throw('is damaged');
    expect(reported).to.eql(['t']);
  });
});

describe('Tables on disk', () => {
  const folder = useFolder();
  const file = (name: string) => join(folder.path, name);
  const format = () => readFileSync(file('format'), 'utf8');
  const keyOf = (i: number) => `key ${String(i).padStart(5, '0')}`;
  const ROWS = 3000;

  /** The files as a crash would leave them. LMDB's thread may be writing, so it copies until still. */
  function crash(from: string): string {
    const path = mkdtempSync(file('crash'));
    let rows = readFileSync(join(from, 'rows.mdb'));
    for (let again; !(again = readFileSync(join(from, 'rows.mdb'))).equals(rows);) rows = again;
    writeFileSync(join(path, 'rows.mdb'), rows);
    for (const name of ['format', 'rows.wal', 'rows.wal2']) {
      if (existsSync(join(from, name))) copyFileSync(join(from, name), join(path, name));
    }
    return path;
  }

  /** Makes a file that is too large to be checked whole at a start. */
  async function fill(): Promise<void> {
    const store = await folder.open();
    store.put('space', 'k', bytes('v'));
    for (let i = 0; i < ROWS; i++) store.table('t').put(keyOf(i), Buffer.alloc(400, `<${i}>`));
    store.table('u').put('large', bytes(`${'x'.repeat(100_000)}needle`));
    await store.close();
  }

  function flip(marker: string, offset = 0): void {
    const data = readFileSync(file('rows.mdb'));
    expect(data.includes(marker), marker).to.equal(true);
    for (let at = -1; (at = data.indexOf(marker, at + 1)) >= 0;) data[at + offset]! ^= 1;
    writeFileSync(file('rows.mdb'), data);
  }

  async function openWatched() {
    const store = await folder.open();
    const reports: string[] = [];
    store.onDamage = (table) => reports.push(table);
    store.onFailure = (error) => reports.push(error.code);
    return { store, reports };
  }

  it('equal maps through checkpoints, restarts and crashes', async () => {
    let restarts = 0;
    const sizes = [0, 10, 300, 300, 3000, 65_472, 65_473, 140_000];
    await checkAgainstModel('disk', await folder.open(), sizes, async (store) => {
      const path = ++restarts % 3 ? crash(store.folder!) : store.folder!;
      await store.close();
      return folder.open(path);
    });
  });

  it('have whole turns after each kill -9, and all that were synced', async () => {
    let turns = 0;
    for (const more of [5, 300, 300]) {
      const writer = folder.startWriter(20_000, [], 'tables');
      await until(() => writer.lines().length > more);
      await writer.kill();
      turns = Number(writer.lines().at(-1)) + 1;
    }
    const store = await folder.open();
    const { last } = contentsOf(store).turns!;
    expect(Number(last) + 1).to.be.at.least(turns);
    const all = Array.from({ length: Number(last) + 1 }, (_, i) => `${i}`).sort();
    expect([keysOf(store, 'left'), keysOf(store, 'right')]).to.eql([all, all]);
  });

  it('stop the store once if a checkpoint fails, and keep what was synced', async () => {
    const limited = ['sh', '-c', 'ulimit -f 20000 && exec "$@"', 'sh'];
    const writer = folder.startWriter(20_000, limited, 'tables');
    expect(await writer.closed).to.eql([0, null]);
    const lines = writer.lines();
    expect(lines.pop()).to.include('STORAGE_FAILED');
    expect(keysOf(await folder.open(), 'left')).to.include.members(lines);
  });

  it('never join two commits that were each cut short by a crash', async () => {
    let store = await folder.open(file('live'));
    store.table('t').put('k', bytes('old'));
    await synced(store);
    store = await folder.open(crash(store.folder!));
    for (const lostSector of [0, 1]) {
      const before = crash(store.folder!);
      store.table('t').put('k', Buffer.alloc(700, `torn ${lostSector}`));
      await synced(store);
      const path = crash(store.folder!);
      for (const name of ['rows.wal', 'rows.wal2']) {
        const wal = readFileSync(join(path, name));
        const found = wal.indexOf(`torn ${lostSector}`);
        if (found < 0) continue;
        const at = (Math.floor(found / 512) + lostSector) * 512;
        readFileSync(join(before, name)).copy(wal, at, at, at + 512);
        writeFileSync(join(path, name), wal);
      }
      store = await folder.open(path);
      expect(Buffer.from(store.table('t').get('k')!).toString()).to.equal('old');
    }
  });

  it('change the format with their first row, and not before', async () => {
    const store = await folder.open();
    store.put('space', 'k', bytes('v'));
    store.table('t').remove('k');
    store.dropTable('u');
    await synced(store);
    expect([format(), store.tables(), store.table('t').get('k')]).to.eql([
      'darx 1\n',
      [],
      undefined,
    ]);
    const halfWay = crash(folder.path);
    writeFileSync(join(halfWay, 'format'), 'darx 2\n');
    store.table('t').put('k', bytes('v'));
    await synced(store);
    expect(format()).to.equal('darx 2\n');
    for (const path of [halfWay, crash(folder.path)]) {
      expect(contentsOf(await folder.open(path))).to.eql({ space: { k: 'v' } });
    }
    const path = crash(folder.path);
    rmSync(join(path, 'rows.wal2'));
    await refused(folder.open(path), 'STORAGE_DAMAGED');
  });

  it('return rows that keep no large buffer alive', async () => {
    const table = (await folder.open()).table('t');
    table.put('k', Buffer.alloc(1_000_000).subarray(0, 100));
    expect(table.get('k')!.buffer.byteLength).to.be.below(100_000);
  });

  it('leave no piece behind when they are dropped or a row shrinks', async () => {
    await fill();
    flip('<7><7>');
    const { store } = await openWatched();
    store.table('t').put('recent', bytes('x'));
    store.table('u').put('large', bytes('small'));
    store.dropTable('t');
    expect(store.tables()).to.eql(['u']);
    const entries = async (path: string) => {
      const db = openDatabase(join(path, 'rows.mdb'));
      const count = db.getCount();
      await db.close();
      return count;
    };
    await until(async () => (await entries(crash(folder.path))) === 4);
    await store.close();
    const [spaceRow, mark, smallRow] = [1, 1, 1];
    expect(await entries(folder.path)).to.equal(spaceRow + mark + smallRow);
  });

  it('report a changed row when it is read, and serve the others', async () => {
    await fill();
    flip('<2000><2000>');
    flip('needle');
    const { store, reports } = await openWatched();
    expect(() => store.table('t').get(keyOf(2000)))
      .to.throw('"t"')
      .with.property('code', 'STORAGE_DAMAGED');
    expect(() => store.table('u').range('', 'z', 1)).to.throw('"u"');
    expect(reports).to.eql(['t', 'u']);
    expect(store.table('t').range('', 'z', 1000)).to.have.length(1000);
    expect(store.table('t').get(keyOf(2001))).to.have.length(400);
  });

  it('do not take a row whose key has changed for one that never was', async () => {
    await fill();
    flip(keyOf(ROWS - 1), 4);
    const { store } = await openWatched();
    expect(() => store.table('t').get(keyOf(ROWS - 1))).to.throw('is damaged');
    expect(() => store.table('t').range(keyOf(ROWS - 1), keyOf(ROWS), 1)).to.throw('is damaged');
  });

  it('are scrubbed for damage that nobody reads', async () => {
    await fill();
    flip('<40><40>');
    const { reports } = await openWatched();
    await until(() => reports.length > 0);
    expect(reports).to.eql(['t']);
  });

  it('stop the store at a broken page, whatever meets it, and it then refuses to open', async () => {
    await fill();
    const sound = readFileSync(file('rows.mdb'));
    const random = seededRandom('pages');
    const below = (limit: number) => Math.floor(random() * limit);
    const uses = [
      (store: Store, i: number) => store.table('t').get(keyOf(i)),
      (store: Store) => keysOf(store, 't'),
      (store: Store) => store.dropTable('t'),
    ];
    expect(statSync(file('rows.mdb')).size).to.be.above(2 ** 20);
    for (let round = 0; round < 9; round++) {
      const row = 500 + below(2000);
      const data = Buffer.from(sound);
      // A page that was split may still hold a copy of the row.
      for (let at = 0; (at = sound.indexOf(`<${row}><${row}>`, at)) >= 0; at += 400) {
        const page = at - (at % 4096);
        data.fill(0xee, page + 18 + below(8), page + 28);
      }
      for (const name of ['suspect', 'rows.wal', 'rows.wal2']) rmSync(file(name), { force: true });
      writeFileSync(file('rows.mdb'), data);
      const { store, reports } = await openWatched();
      const use = () => uses[round % 3]!(store, row);
      if (round % 3 === 2) use();
      else expect(use).to.throw('is malformed');
      await until(() => reports.includes('STORAGE_DAMAGED'));
      await store.close();
      await refused(folder.open(), 'STORAGE_DAMAGED');
    }
  });
});
