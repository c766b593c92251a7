import { expect } from 'chai';
import { ShardRows } from '../../../src/agent/shard/shard-rows.js';
import { seededRandom } from '../../../src/base/random.js';
import { MemoryTable } from '../../../src/storage/memory-table.js';

const recordWith = (body) => ({
  ...{ status: 'live', dueAt: null, labels: null },
  ...{ items: 1, bytes: body.length, spilled: 0, body },
});
const plain = (record) => ({ ...record, body: Buffer.from(record.body).toString('hex') });

describe("a shard's rows", () => {
  it('give back each record, however its entries lie in parts and in the journal', () => {
    for (let seed = 1; seed <= 30; seed++) {
      const random = seededRandom(seed);
      const table = new MemoryTable();
      const expected = new Map();
      let rows = new ShardRows(table);
      for (let index = 1; index <= 150; index++) {
        const key = `k${Math.floor(3 * random())}`;
        const bytes = Buffer.alloc(1 + Math.floor(3000 * random() ** 6), index);
        const before = expected.get(key);
        if (before && random() < 0.9) {
          rows.append(key, bytes, null, undefined);
          const body = Buffer.concat([before.body, bytes]);
          expected.set(key, { ...recordWith(body), items: before.items + 1 });
        } else {
          rows.replace(key, recordWith(bytes));
          expected.set(key, recordWith(bytes));
        }
        if (random() < 0.05) rows.settle();
        if (random() < 0.3) continue;
        rows.flush(index);
        if (random() < 0.2) rows = new ShardRows(table);
        for (const [one, record] of expected)
          expect(plain(rows.record(one)), `seed ${seed}`).to.deep.equal(plain(record));
      }
    }
  });

  it('leave the row of a long record as it is when an entry is added', () => {
    const table = new MemoryTable();
    const rows = new ShardRows(table);
    rows.replace('k', recordWith(Buffer.alloc(5000)));
    rows.flush(1);
    const row = table.get('ak');
    rows.append('k', Buffer.alloc(10), null, undefined);
    rows.flush(2);
    expect(table.get('ak')).to.deep.equal(row);
    expect(new ShardRows(table).record('k')).to.include({ items: 2, bytes: 5010 });
  });
});
