import { expect } from 'chai';
import { preview } from '../../src/dashboard/preview.js';
import { tangle } from '../support/tangle.js';

describe('the preview of a value', () => {
  it('reads like JavaScript', () => {
    const value: unknown[] = [1n, new Set(['a']), { 'b c': new Uint8Array([1, 255]) }];
    value.push(value);
    expect(preview(value)).to.equal(
      '[\n  1n,\n  Set(1) { "a" },\n  { "b c": Uint8Array(2) <01 ff> },\n  [cycle]\n]',
    );
  });

  it('stays short for what is large, and says what it left out', () => {
    const text = preview([new Array(10_000).fill(0), 'x'.repeat(10_000), tangle()]);
    expect(text).to.include('… 9900 more').and.include('… 9500 more');
    expect(text.length).to.be.below(20_000);
  });
});
