import { deepStrictEqual } from 'node:assert';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import fc from 'fast-check';
import { decodeError, decodeValue, encodeError, encodeValue } from '../../src/base/codec.js';
import { DarxError } from '../../src/base/errors.js';
import { FIXED_LIMITS } from '../../src/base/limits.js';

const encode = (value: unknown) => encodeValue(value, 'the reply');
const roundTrip = <T>(value: T) => decodeValue(encode(value)) as T;
const rethrown = <T>(error: T) => decodeError(encodeError(error)) as T;

function failure(action: () => unknown): DarxError {
  try {
    action();
  } catch (error) {
    expect(error).to.be.instanceOf(DarxError);
    return error as DarxError;
  }
  return expect.fail('Nothing was thrown.');
}

function nested(levels: number): unknown {
  let value: unknown = 0;
  while (levels-- > 0) value = [value];
  return value;
}

const values = fc.anything({
  withBigInt: true,
  withMap: true,
  withSet: true,
  withNullPrototype: true,
  withSparseArray: true,
  stringUnit: 'binary',
  maxDepth: 3,
});

describe('the codec of values', () => {
  it('gives back any replicable value', () => {
    fc.assert(
      fc.property(values, (value) => deepStrictEqual(roundTrip(value), value)),
      { seed: 1, numRuns: 500 },
    );
  });

  it('keeps the values that other formats lose', () => {
    const awkward = [
      [undefined, NaN, -0, Infinity, -Infinity, 2 ** 53 - 1, 1 - 2 ** 53, 2 ** 53, 63, 64, 2 ** 32],
      [0n, -1n, 7n ** 999n, -(2n ** 64n)],
      [
        '',
        '\ud800',
        `${'x'.repeat(100)}\udc00`,
        '\ufeffa',
        'é',
        'x'.repeat(63),
        'y'.repeat(99_999),
      ],
      [new Date(-1), new Date(8.64e15), new Uint8Array(0), Uint8Array.of(1, 2, 3).subarray(1)],
    ];
    deepStrictEqual(roundTrip(awkward), awkward);
    expect(roundTrip(new Date(NaN)).getTime()).to.be.NaN;
  });

  it('writes the stored format', () => {
    const shared = new Set([true]);
    const value = { a: [1, -300, 0.5, 'é', 2n], b: new Map([[shared, shared]]), c: new Array(2) };
    expect(Buffer.from(encode(value)).toString('hex')).to.equal(
      '9003' +
        '4161920501' +
        '85ac0286000000000000e03f8802c3a98a0102' +
        '41629301940183a003' +
        '41639202a102',
    );
  });

  it('spends nothing on the holes of a sparse array', () => {
    const sparse = Object.assign([1], { 3_000_000_000: 2, length: 2 ** 32 - 1 });
    expect(encode(sparse).length).to.be.below(32);
    expect(Object.entries(roundTrip(sparse))).to.deep.equal(Object.entries(sparse));
    expect(roundTrip(sparse).length).to.equal(sparse.length);
  });

  it('keeps aliases and cycles', () => {
    const items = Array.from({ length: 40 }, (_, n) => (n % 2 ? new Date(n) : { n }));
    const value = { items, again: [...items], self: {} };
    value.self = value;
    const copy = roundTrip(value);
    expect(copy.self).to.equal(copy);
    expect(copy.again).to.have.ordered.members(copy.items);
  });

  it('treats __proto__ as data', () => {
    const copy = roundTrip(JSON.parse('{"__proto__":{"admin":true}}'));
    expect(Object.keys(copy)).to.deep.equal(['__proto__']);
    expect(copy.admin).to.be.undefined;
  });

  it('turns a Buffer into bytes that share no memory with the input', () => {
    const bytes = encode(Buffer.from('abc'));
    const copy = decodeValue(bytes);
    bytes.fill(0);
    deepStrictEqual(copy, Uint8Array.of(97, 98, 99));
  });

  it('accepts values from another realm', () => {
    const foreign = runInNewContext('({ list: [new Map([[1, new Date(2)]])] })');
    deepStrictEqual(roundTrip(foreign), { list: [new Map([[1, new Date(2)]])] });
  });

  it('refuses anything else, with its path and a way out', () => {
    class Moment {}
    expect(failure(() => encode({ orders: [{ placed: new Moment() }] })).message).to.equal(
      'Cannot replicate the reply at .orders[0].placed: Moment is not a replicable type. Use a Date or a number.',
    );
    const refused: [unknown, string][] = [
      [() => 1, 'the reply: a function'],
      [new Map([['k', Symbol()]]), '.get("k"): a symbol'],
      [new Set([1, Promise.resolve()]), '.keys()[1]: Promise'],
      [{ 'a b': new ArrayBuffer(1) }, '["a b"]: ArrayBuffer'],
      [Object.defineProperty({}, 'x', { get: () => 1, enumerable: true }), '.x: a getter'],
      [{ [Symbol('s')]: 1 }, '[Symbol(s)]: a symbol'],
      [new (class Stack extends Array {})(), 'Stack is not'],
      [new (class Map {})(), 'Map is not'],
      [Object.create({ inherited: 1 }), 'a prototype of its own'],
    ];
    for (const [value, text] of refused) {
      const error = failure(() => encodeValue(value, () => 'the reply'));
      expect(error.code).to.equal('NOT_REPLICABLE');
      expect(error.message).to.include(text);
    }
  });

  it('refuses nesting past the limit', () => {
    deepStrictEqual(roundTrip(nested(FIXED_LIMITS.nesting)), nested(FIXED_LIMITS.nesting));
    expect(failure(() => encode(nested(FIXED_LIMITS.nesting + 1))).code).to.equal('TOO_DEEP');
    expect(failure(() => encode(nested(100_000))).message.length).to.be.below(250);
    const deep = Buffer.from('9201'.repeat(100_000), 'hex');
    expect(failure(() => decodeValue(deep)).code).to.equal('PROTOCOL');
  });

  it('answers damaged bytes with PROTOCOL and nothing else', () => {
    const encoded = fc.oneof(
      values.map(encode),
      values.map((cause) => encodeError(new Error('', { cause }))),
    );
    fc.assert(
      fc.property(encoded, fc.nat(), fc.nat(255), (bytes, at, byte) => {
        const cut = bytes.subarray(0, at % bytes.length);
        expect(failure(() => decodeValue(cut)).code).to.equal('PROTOCOL');
        for (const decode of [decodeValue, decodeError]) {
          try {
            decode(bytes.with(at % bytes.length, byte));
          } catch (error) {
            expect(error).to.have.property('code', 'PROTOCOL');
          }
        }
      }),
      { seed: 2, numRuns: 500 },
    );
    expect(failure(() => decodeValue(Uint8Array.of(1, 1))).code).to.equal('PROTOCOL');
  });
});

describe('the codec of errors', () => {
  it('keeps name, message, stack, cause and the fields that are replicable', () => {
    class Overdrawn extends RangeError {
      override name = 'Overdrawn';
      balance = 5n;
      retry = () => {};
    }
    const error = new Overdrawn('too little', { cause: new TypeError('inner') });
    const copy = rethrown(error);
    expect(copy).to.be.instanceOf(RangeError);
    expect(copy).to.include({ name: 'Overdrawn', message: 'too little', stack: error.stack });
    expect({ ...copy }).to.deep.equal({ balance: 5n });
    expect(copy.cause).to.be.instanceOf(TypeError).with.property('message', 'inner');
  });

  it('keeps a DarxError with its code and outcome', () => {
    const copy = rethrown(new DarxError('TIMEOUT', 'late', { outcome: 'unknown' }));
    expect(copy).to.be.instanceOf(DarxError);
    expect(copy).to.include({ name: 'DarxError', code: 'TIMEOUT', outcome: 'unknown' });
  });

  it('keeps the errors of an AggregateError', () => {
    const copy = rethrown(new AggregateError([new URIError('a'), 'b']));
    expect(copy).to.be.instanceOf(AggregateError);
    expect(copy.errors.map(String)).to.deep.equal(['URIError: a', 'b']);
  });

  it('keeps what is not an Error', () => {
    for (const thrown of ['text', undefined, null, 0, { status: 404 }]) {
      expect(rethrown(thrown)).to.deep.equal(thrown);
    }
  });

  it('encodes whatever is thrown', () => {
    const loop = new Error('loop');
    loop.cause = loop;
    expect(rethrown(loop)).to.have.property('message', 'loop');
    let chain = new Error('first');
    for (let n = 0; n < 1000; n++) chain = new Error('next', { cause: chain });
    expect(rethrown(chain).cause).to.be.instanceOf(Error);
    expect(String(rethrown(Symbol('odd')))).to.include('Symbol(odd)');
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    expect(rethrown(proxy)).to.be.instanceOf(Error);
  });

  it('refuses a description that contains itself', () => {
    const fields: unknown[] = [];
    const description = { name: 'Error', message: '', fields };
    fields.push(['cause', description, false]);
    expect(failure(() => decodeError(encode(description))).code).to.equal('PROTOCOL');
  });
});
