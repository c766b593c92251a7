import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { openDatabase } from '../../src/storage/database.js';
import { findFlaw } from '../../src/storage/page-check.js';
import { useFolder } from './helpers.js';

interface Stats {
  pageSize: number;
  treeBranchPageCount: number;
  treeLeafPageCount: number;
  overflowPages: number;
  free: { entryCount: number };
}

describe('The page check', () => {
  const folder = useFolder();

  it('is shipped with one exact version of lmdb', () => {
    const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
    expect(JSON.parse(manifest).dependencies.lmdb).to.match(/^\d+\.\d+\.\d+$/);
  });

  // A layout that has moved would make it refuse sound files, or pass every file unread.
  it('reads the layout of the installed LMDB', async () => {
    const path = join(folder.path, 'rows.mdb');
    const db = openDatabase(path);
    const key = (i: number) => Buffer.from(`key ${i}`);
    await db.batch(() => {
      for (let i = 0; i < 300; i++) void db.put(key(i), Buffer.alloc(i % 100 ? 200 : 70_000, 1));
    });
    await db.remove(key(100));
    const stats = db.getStats() as Stats;
    await db.close();
    const { pageSize, treeBranchPageCount, treeLeafPageCount, overflowPages, free } = stats;
    expect([treeBranchPageCount, overflowPages, free.entryCount]).not.to.include(0);
    expect(findFlaw(path)).to.equal(undefined);

    const sound = readFileSync(path);
    let noticed = 0;
    for (let at = 2 * pageSize; at < sound.length; at += pageSize) {
      writeFileSync(path, Buffer.from(sound).fill(0xff, at, at + pageSize));
      if (findFlaw(path)) noticed++;
    }
    const [largeValues, pagesOfFreeTree] = [2, 1];
    expect(noticed).to.equal(
      treeBranchPageCount + treeLeafPageCount + largeValues + pagesOfFreeTree,
    );
  });
});
