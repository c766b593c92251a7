import { expect } from 'chai';
import fc from 'fast-check';
import { unpack as reference } from 'msgpackr';
import { pack, unpack } from '../../src/base/pack.js';

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { depthSize: 'small' },
    fc.constantFrom(null, true, false, 127, 128, 2 ** 32 - 1, 2 ** 32, -1, 0.5),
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
