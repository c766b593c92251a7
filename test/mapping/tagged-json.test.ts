import { expect } from 'chai';
import fc from 'fast-check';
import { fromTaggedJson, toTaggedJson } from '../../src/mapping/tagged-json.js';
import { tangle } from '../support/tangle.js';

const write = (value: unknown) => JSON.stringify(toTaggedJson(value));
const read = (text: string) => fromTaggedJson(JSON.parse(text), 'args[0]');

describe('values in JSON', () => {
  const promised: [unknown, string][] = [
    [{ a: [1, 'two', null, true], $ref: '#' }, '{"a":[1,"two",null,true],"$ref":"#"}'],
    [new Map([[1, 'a']]), '{"$darx":"Map","value":[[1,"a"]]}'],
    [new Set(['a']), '{"$darx":"Set","value":["a"]}'],
    [new Date(0), '{"$darx":"Date","value":"1970-01-01T00:00:00.000Z"}'],
    [-(2n ** 64n), '{"$darx":"BigInt","value":"-18446744073709551616"}'],
    [new Uint8Array([251, 255]), '{"$darx":"Bytes","value":"+/8="}'],
    [NaN, '{"$darx":"Number","value":"NaN"}'],
    [-Infinity, '{"$darx":"Number","value":"-Infinity"}'],
    [-0, '{"$darx":"Number","value":"-0"}'],
    [undefined, '{"$darx":"Undefined"}'],
    [{ $darx: 'Set' }, '{"$darx":"Object","value":{"$darx":"Set"}}'],
  ];

  it('writes and reads each type as promised', () => {
    for (const [value, text] of promised) {
      expect(write(value)).to.equal(text);
      expect(read(text)).to.deep.equal(value);
    }
    expect(write(new Date(NaN))).to.equal('{"$darx":"Date","value":null}');
    expect((read(write(new Date(NaN))) as Date).getTime()).to.be.NaN;
  });

  it('reads back whatever it writes', () => {
    const values = fc.anything({
      key: fc.oneof(fc.string(), fc.constantFrom('$darx', 'value', '__proto__', 'toJSON')),
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      maxDepth: 4,
    });
    const property = fc.property(values, fc.uint8Array(), (value, bytes) => {
      expect(read(write([value, bytes]))).to.deep.equal([value, bytes]);
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('writes a shared object twice, and a cycle as steps up', () => {
    const shared = { n: 1 };
    expect(write([shared, shared])).to.equal('[{"n":1},{"n":1}]');

    const parent = { children: new Map<string, object>() };
    parent.children.set('a', { parent });
    expect(write(parent)).to.include('{"parent":{"$darx":"Cycle","value":3}}');
    const copy = read(write(parent)) as typeof parent;
    expect(copy.children.get('a')).to.have.property('parent', copy);
  });

  it('refuses to spell out a vast tree', () => {
    expect(() => write(tangle())).to.throw(/shares so many objects/);
  });

  it('keeps "__proto__" as data', () => {
    const value = read('{"__proto__":{"admin":true}}') as object;
    expect(Object.keys(value)).to.deep.equal(['__proto__']);
    expect(value).not.to.have.property('admin');
  });

  it('refuses what it would have to guess at, and names the place', () => {
    const wrong = [
      '"map","value":[]',
      '"Map","value":[[1]]',
      '"Set","value":[],"more":1',
      '"Date","value":"2030-02-30T00:00:00Z"',
      '"Date","value":"2030-01-01T00:00:00"',
      '"BigInt","value":12',
      '"BigInt","value":""',
      '"Bytes","value":"not base64!"',
      '"Number","value":"1"',
      '"Undefined","value":1',
      '"Cycle","value":0',
      '"Cycle","value":3',
    ];
    for (const text of wrong) {
      expect(() => read(`{"a":[{"$darx":${text}}]}`), text).to.throw('Cannot read args[0].a[0]');
    }
    expect(() => read('['.repeat(5000) + ']'.repeat(5000))).to.throw(/nests too deep/);
  });
});
