import { readdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect } from 'chai';
import { seededRandom } from '../../src/base/random.js';
import type { Store, StoredSpace } from '../../src/storage/store.js';
import { bytes } from '../naming/helpers.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { contentsOf, synced, useFolder } from './helpers.js';

describe('The disk store', () => {
  const folder = useFolder();

  it('has the last write to each row after it is closed and opened again', async () => {
    const path = join(folder.path, 'made', 'here.v1');
    const store = await folder.open(path);
    expect(contentsOf(store)).to.eql({});
    store.put('a', 'kept', bytes('one'));
    store.put('a', 'removed', bytes('two'));
    store.put('gone', 'k', bytes('three'));
    await synced(store);
    store.put('a', 'kept', bytes('overwritten at once'));
    store.put('a', 'kept', bytes('four'));
    store.remove('a', 'removed');
    store.remove('a', 'never there');
    store.remove('gone', 'k');
    store.put('ak', 'ept', bytes(''));
    store.put('', '', bytes('nameless'));
    await store.close();
    store.put('a', 'late', bytes('ignored'));
    expect(contentsOf(await folder.open(path))).to.eql({
      '': { '': 'nameless' },
      a: { kept: 'four' },
      ak: { ept: '' },
    });
  });

  it('equals a map under random writes of rows both small and large', async () => {
    const random = seededRandom('rows');
    const pick = <T>(...choices: T[]): T => choices[Math.floor(random() * choices.length)]!;
    const model = new Map<string, Buffer>();
    let store = await folder.open();
    for (let step = 1; step <= 300; step++) {
      const key = pick('k', 'k0', 'k1', 'k10', 'l', 'm');
      const size = pick(-1, 0, 100, 65_471, 65_472, 65_473, 2 * 65_472, 1_200_000);
      if (size < 0) model.delete(key);
      else model.set(key, Buffer.alloc(size, `${step},`));
      if (size < 0) store.remove('s', key);
      else store.put('s', key, model.get(key)!);
      if (random() < 0.3) await synced(store);
      if (step % 100 > 0) continue;
      await store.close();
      store = await folder.open();
      const [{ rows, damaged }] = [...store.load()] as [StoredSpace];
      expect([damaged, [...rows.keys()]]).to.eql([false, [...model.keys()].sort()]);
      for (const [name, value] of model) expect(value.equals(rows.get(name)!), name).to.equal(true);
    }
  });

  it('calls back in order, and at once only if nothing waits for the disk', async () => {
    const store = await folder.open();
    const order: string[] = [];
    store.afterSync(() => order.push('idle'));
    store.put('s', 'k', bytes('one'));
    store.afterSync(() => {
      store.afterSync(() => order.push('asked within the first'));
      store.put('s', 'k', bytes('two'));
      store.afterSync(() => order.push('next commit'));
      order.push('first');
    });
    store.afterSync(() => order.push('second'));
    expect(order).to.eql(['idle']);
    await until(() => order.length === 5);
    expect(order).to.eql(['idle', 'first', 'second', 'asked within the first', 'next commit']);
  });

  it('reuses the space of removed rows, though they grow and small rows settle in it', async () => {
    const store = await folder.open();
    const rowBytes = 2_000_000;
    for (let round = 0; round < 20; round++) {
      store.put('big', `${round}`, Buffer.alloc(rowBytes + round * 20_000));
      await synced(store);
      store.remove('big', `${round - 1}`);
      for (let i = 0; i < 4; i++) {
        store.put(`small${i}`, `${round}`, Buffer.alloc(3000));
        await synced(store);
      }
    }
    // A removal frees its pages only at the next checkpoint, which may be a WAL's length away.
    const [rows, wal] = ['rows.mdb', 'rows.wal'].map(
      (name) => statSync(join(folder.path, name)).size,
    );
    expect(rows).to.be.below(4 * rowBytes + wal);
  });

  it('refuses a newer format and leaves its folder as it is', async () => {
    writeFileSync(join(folder.path, 'format'), 'darx 3\n');
    const error = await refused(folder.open(), 'INCOMPATIBLE');
    expect(error.message).to.include(folder.path).and.include('format 3');
    expect(readdirSync(folder.path)).to.eql(['format']);
  });

  it('names a path that cannot be a folder', async () => {
    const path = join(folder.path, 'file');
    writeFileSync(path, '');
    expect((await refused(folder.open(path), 'STORAGE_FAILED')).message).to.include(path);
    await refused(folder.open(''), 'INVALID_ARGUMENT');
  });

  it('refuses a second opening in this process, by any path or thread, and stays locked', async () => {
    const alias = join(folder.path, 'alias');
    symlinkSync(folder.path, alias);
    await Promise.all([folder.open(), refused(folder.open(alias), 'CONFLICT')]);
    const thread = new Worker(
      `const { parentPort, workerData: { tsx, store, path } } = require('node:worker_threads');
      import(tsx)
        .then(({ tsImport }) => tsImport(store, store))
        .then(({ openDiskStore }) => openDiskStore(path))
        .then(() => 'opened', (error) => error.code)
        .then((outcome) => parentPort.postMessage(outcome));`,
      {
        eval: true,
        execArgv: [],
        workerData: {
          tsx: import.meta.resolve('tsx/esm/api'),
          store: import.meta.resolve('../../src/storage/disk-store.ts'),
          path: folder.path,
        },
      },
    );
    expect(await once(thread, 'message').finally(() => thread.terminate())).to.eql(['CONFLICT']);
    const other = folder.startWriter(10);
    await until(() => other.lines().length > 0);
    expect(other.lines()[0]).to.match(new RegExp(`^CONFLICT .* process ${process.pid}\\.`));
  });

  it('is held by a frozen process until kill -9, and then has all that was synced', async () => {
    const writer = folder.startWriter(100);
    await until(() => writer.lines().length > 200);
    writer.child.kill('SIGSTOP');
    const error = await refused(folder.open(), 'CONFLICT');
    expect(error.message).to.include(folder.path).and.include(`process ${writer.child.pid}`);
    await writer.kill();
    expectWholeTurns(await folder.open(), writer.lines());
  });

  describe('when a write fails', () => {
    async function writeUntilFailure(wrapper: string[]): Promise<string[]> {
      const writer = folder.startWriter(5000, wrapper);
      expect(await writer.closed).to.eql([0, null]);
      const lines = writer.lines();
      expect(lines.pop()).to.include('STORAGE_FAILED').and.include(folder.path);
      expect(lines)
        .to.have.length.above(0)
        .and.eql(lines.map((_, i) => `${i}`));
      return lines;
    }

    it('says so once at a file size limit, syncs nothing more, and keeps the rest', async () => {
      const lines = await writeUntilFailure(['sh', '-c', 'ulimit -f 4096 && exec "$@"', 'sh']);
      expect(expectWholeTurns(await folder.open(), lines)).to.equal(lines.length);
    });

    it('says so once on a full disk, also if that is full from the start', async function () {
      const onDiskOf = (size: string) => [
        ...['unshare', '--map-root-user', '--mount', 'sh', '-c'],
        `mount -t tmpfs -o size=${size} tmpfs "$0" && exec "$@"`,
        folder.path,
      ];
      const [command, ...args] = onDiskOf('4k');
      // Only Linux lets a process mount a file system of its own, and not everywhere.
      if (spawnSync(command!, [...args, 'true']).status !== 0) this.skip();
      await writeUntilFailure(onDiskOf('1m'));
      // Here a WAL would fit, and leave LMDB no room to name it.
      await writeUntilFailure(onDiskOf('2076k'));
      const writer = folder.startWriter(5000, onDiskOf('12k'));
      expect(await writer.closed).to.eql([0, null]);
      expect(writer.lines().join()).to.match(/^STORAGE_FAILED Cannot open/);
    });
  });
});

/** Returns how many of the writer's turns the store holds: its first ones, each of them whole. */
function expectWholeTurns(store: Store, syncedTurns: string[]): number {
  const { left, right } = contentsOf(store);
  const turns = Object.keys(left!);
  expect(turns)
    .to.eql(turns.map((_, i) => `${i}`))
    .and.eql(Object.keys(right!));
  expect(turns.length).to.be.at.least(syncedTurns.length);
  return turns.length;
}
