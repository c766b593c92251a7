// What other systems do differently is imitated here, so that these run anywhere.
import fs from 'node:fs';
import promises from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { basename, join } from 'node:path';
import { expect } from 'chai';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { synced, useFolder } from './helpers.js';

describe('A disk store', () => {
  const undo: (() => void)[] = [];
  afterEach(() => {
    for (const step of undo.splice(0)) step();
    syncBuiltinESMExports();
  });
  const folder = useFolder();

  function replace<T extends object, K extends keyof T>(owner: T, key: K, value: T[K]): void {
    const original = Object.getOwnPropertyDescriptor(owner, key)!;
    undo.push(() => Object.defineProperty(owner, key, original));
    Object.defineProperty(owner, key, { value });
    syncBuiltinESMExports();
  }

  it('on macOS neither confirms a checkpoint nor reuses the WAL until the rows are synced', async () => {
    const store = await folder.open();
    const wal = () => fs.readFileSync(join(folder.path, 'rows.wal'));
    let finishSync: (() => void) | undefined;
    const { open } = promises;
    replace(process, 'platform', 'darwin');
    replace(promises, 'open', async (path, flags) => {
      const file = await open(path, flags);
      if (basename(String(path)) !== 'rows.mdb') return file;
      return Object.assign(file, { sync: () => new Promise<void>((end) => (finishSync = end)) });
    });

    const before = wal();
    let confirmed = false;
    store.put('agent', 'larger than the WAL', new Uint8Array(before.length + 1));
    store.afterSync(() => (confirmed = true));
    await until(() => finishSync || confirmed);
    store.put('agent', 'small', Uint8Array.of(1));
    await new Promise(setImmediate);
    const seen = { confirmed, walKept: wal().equals(before) };
    finishSync?.();
    await synced(store);
    expect(seen).to.eql({ confirmed: false, walKept: true });
    expect(wal().equals(before)).to.equal(false);
  });

  for (const code of ['EBUSY', 'EPERM']) {
    it(`on Windows names the owner of its folder, whose files give ${code} on removal`, async () => {
      const writer = folder.startWriter(100);
      await until(() => writer.lines().length > 0);
      const { rmSync } = fs;
      replace(fs, 'rmSync', (path, options) => {
        if (String(path).endsWith('.mdb')) throw Object.assign(new Error(code), { code });
        rmSync(path, options);
      });
      const error = await refused(folder.open(), 'CONFLICT');
      expect(error.message).to.include(`process ${writer.child.pid}`);
    });
  }
});
