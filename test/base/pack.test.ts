import { expect } from 'chai';
import fc from 'fast-check';
import { Packr, unpack as reference } from 'msgpackr';
import { pack, unpack } from '../../src/base/pack.js';

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { depthSize: 'small' },
    fc.constantFrom(null, undefined, true, false, 127, 128, 2 ** 32 - 1, 2 ** 32, -1, 0.5),
    fc.maxSafeInteger(),
    fc.string({ unit: 'grapheme', maxLength: 40, size: 'max' }),
    fc.string({ maxLength: 40, size: 'max' }),
    fc.uint8Array({ maxLength: 300, size: 'max' }),
    fc.array(tie('value'), { maxLength: 20, size: 'max' }),
    fc.record({ key: tie('value') }, { noNullPrototype: true }),
  ),
}));

describe('pack', () => {
  it('writes MessagePack that reads back as it was', () => {
    const same = (original) => {
      const bytes = pack(original);
      expect(unpack(bytes)).to.deep.equal(original);
      expect(reference(new Uint8Array(bytes))).to.deep.equal(original);
    };
    fc.assert(fc.property(value, same), { seed: 1, numRuns: 200 });
  });

  it('reads the forms that other writers choose', () => {
    const other = new Packr({ useRecords: false });
    const same = (original) => {
      expect(unpack(other.pack(original))).to.deep.equal(original);
    };
    fc.assert(fc.property(value, same), { seed: 2, numRuns: 200 });
  });

  it('refuses a value that is cut short, or followed by more', () => {
    const refused = (original, cut) => {
      const bytes = pack(original);
      expect(() => unpack(bytes.slice(0, cut % bytes.length))).to.throw('ends too soon');
      expect(() => unpack(Uint8Array.from([...bytes, 0]))).to.throw('bytes follow');
    };
    fc.assert(fc.property(value, fc.nat(), refused), { seed: 3, numRuns: 200 });
  });

  it('keeps wide objects and dates, and lets no key set a prototype', () => {
    const wide = Object.fromEntries(Array.from({ length: 40 }, (_, i) => [`key${i}`, i]));
    expect(unpack(pack([wide, new Date(5)]))).to.deep.equal([wide, new Date(5)]);
    const read = unpack(pack(JSON.parse('{ "__proto__": { "admin": true } }')));
    expect(Object.getPrototypeOf(read)).to.equal(Object.prototype);
  });

  it('tells short strings apart when there are more than it remembers', () => {
    const texts = Array.from({ length: 30_000 }, (_, i) => `${i >> 2}${'\0'.repeat(i % 4)}`);
    const twice = [...texts, ...texts];
    expect(unpack<string[]>(pack(twice)).join()).to.equal(twice.join());
  });

  it('leaves an earlier result alone, however large', () => {
    const large = (fill) => ['before', new Uint8Array(300_000).fill(fill), 'after'];
    const results = [pack(large(1)), pack(large(2)), pack(['small'])].map(unpack);
    expect(results.map((items) => [items[1]?.at(-1), items.at(-1)])).to.deep.equal([
      [1, 'after'],
      [2, 'after'],
      [undefined, 'small'],
    ]);
  });
});
