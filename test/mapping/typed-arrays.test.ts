import { expect } from 'chai';
import { fromTaggedJson, toTaggedJson } from '../../src/mapping/tagged-json.js';

describe('typed arrays in JSON', () => {
  it('keep their type and elements', () => {
    const arrays = [Float32Array.of(0.5, NaN, -0), Int8Array.of(-1), BigUint64Array.of(2n ** 63n)];
    const json = JSON.parse(JSON.stringify(toTaggedJson(arrays)));
    expect(json[1]).to.deep.equal({ $darx: 'TypedArray', value: ['Int8Array', [-1]] });
    expect(fromTaggedJson(json, 'args')).to.deep.equal(arrays);
  });

  it('are refused if an element does not fit', () => {
    for (const value of [
      ['Int8Array', [200]],
      ['Float32Array', ['1']],
      ['Array', []],
    ]) {
      expect(() => fromTaggedJson({ $darx: 'TypedArray', value }, 'args')).to.throw('that fit it');
    }
  });
});
