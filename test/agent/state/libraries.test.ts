import { expect } from 'chai';
import equal from 'fast-deep-equal/es6/index.js';
import { enableMapSet, produce } from 'immer';
import _ from 'lodash';
import * as R from 'ramda';
import { z } from 'zod';
import { decodeValue, encodeValue, snapshot } from 'darx';
import { Pair } from './helpers.js';

enableMapSet();

const sample = () => ({
  rows: [3, 1, 2].map((id) => ({ id, tags: [`t${id % 2}`], owner: { name: `n${id}` } })),
  sparse: Object.assign([1], { 3: 4 }),
  byId: { b: 1, 10: 2, 2: 3 },
  stock: new Map([['bolt', { count: 5 }]]),
  tags: new Set(['x', 'y']),
  at: new Date(1234),
  bytes: Uint8Array.of(1, 2),
  embedding: Float32Array.of(0.5, -1),
});

const schema = z.object({
  rows: z.array(z.object({ id: z.number() })),
  byId: z.record(z.string(), z.number()),
  stock: z.map(z.string(), z.object({ count: z.number() })),
  tags: z.set(z.string()),
  at: z.date(),
  embedding: z.instanceof(Float32Array),
});

const iteratorsOf = ({ rows, sparse, stock, tags }) =>
  [rows, sparse, stock, tags].flatMap((one) => [one.keys(), one.values(), one.entries()]);

const uses = {
  lodash: [
    (s) => _.cloneDeep(s),
    (s) => Object.assign(s, _.cloneDeep(s)),
    (s) => [_.clone(s.stock), _.clone(s.tags), _.toArray(s.tags), _.toPairs(s.stock)],
    (s) => [_.isEqual(s, sample()), _.isEqual(s.tags, new Set()), _.isMatch(s, sample())],
    (s) => _.map(s, (v) => [_.isPlainObject(v), _.isMap(v), _.isSet(v), _.isDate(v), _.size(v)]),
    (s) => _.map(s, _.isEmpty),
    (s) => _.merge(s, { rows: [{ owner: { age: 1 } }], byId: { c: 4 } }),
    (s) => _.defaultsDeep({}, s),
    (s) => [_.set(s, 'a[1].b', 1), _.unset(s, 'byId.b'), _.omit(s, 'rows[0].id')],
    (s) => [_.remove(s.rows, { id: 1 }), _.pull(s.rows[0].tags, 't1'), _.reverse(s.rows)],
    (s) => [_.sortBy(s.rows, 'id'), _.groupBy(s.rows, 'tags.0'), _.uniq([...s.rows, ...s.rows])],
  ],
  ramda: [
    (s) => R.clone(s),
    (s) => [R.equals(s, sample()), R.map(R.type, s), R.map(R.isEmpty, s), R.toString(s.rows)],
    (s) => (s.rows = R.assocPath([0, 'owner', 'name'], 'z', R.sortBy(R.prop('id'), s.rows))),
    (s) => [R.mergeDeepRight(s, { byId: { c: 1 } }), R.uniq(s.rows), R.flatten([s.rows])],
  ],
  immer: [
    (s) => (s.rows = produce(s.rows, (rows) => void rows[0].tags.push('new'))),
    (s) => produce(s, (d) => void (d.stock.get('bolt').count++, d.tags.add('z'))),
    (s) =>
      Object.assign(
        s,
        produce(s, (d) => void d.rows.splice(1, 1)),
      ),
    (s) => produce(s.rows, () => {}) === s.rows,
  ],
  zod: [(s) => schema.parse(s), (s) => schema.readonly().parse(s)],
  'fast-deep-equal': [(s) => [equal(s, sample()), equal(s.tags, new Set(['x', 'z']))]],
  chai: [
    (s) => void expect(s).to.deep.equal(sample()),
    (s) => void expect(s.stock).to.be.a('map').and.have.keys('bolt').and.not.be.empty,
    (s) => void expect(s.tags).to.include('x').and.have.lengthOf(2),
  ],
  'the language': [
    (s) => [JSON.stringify(s), Object.entries(s.byId), String(s.stock), new Map(s.stock)],
    (s) => [Object.isFrozen(Object.freeze(s.rows)), s.rows.map((row) => row.id++), { ...s.rows }],
    (s) => void expect(() => Object.freeze(s.rows).push(1)).to.throw(TypeError),
    (s) => void expect(() => (Object.freeze(s.byId).b = 2)).to.throw(TypeError),
    ...['map', 'filter', 'forEach', 'some', 'every', 'find', 'findIndex', 'reduce'].map(
      (method) => (s) => {
        const calls: unknown[] = [];
        const result = s.sparse[method](
          (...args) => calls.push(args.slice(0, -1)) && s.sparse.push(0) > 5,
        );
        return [result, calls];
      },
    ),
    // From Node 22 on.
    ...[
      'union',
      'intersection',
      'difference',
      'symmetricDifference',
      'isSubsetOf',
      'isSupersetOf',
      'isDisjointFrom',
    ].flatMap((method) => [
      (s) =>
        [new Set('y'), new Set('zyx'), s.tags, s.stock].map((other) => s.tags[method]?.(other)),
      (s) => ['y', 'zyx'].map((members) => new Set(members)[method]?.(s.tags)),
      (s) => (s.tags.delete('x'), (s.result = s.tags.add('z')[method]?.(new Set('xz')))),
      (s) => s.tags.add(s.rows[0])[method]?.(new Set([...s.rows, 'x'])),
    ]),
    ...['map', 'filter', 'flatMap', 'some', 'every', 'find', 'forEach', 'reduce'].map(
      (method) => (s) =>
        iteratorsOf(s).map((iterator) => {
          const result = iterator[method]?.((...args) => args);
          return [result?.toArray?.() ?? result, iterator.next()];
        }),
    ),
    (s) => iteratorsOf(s).map((one) => [one.take?.(1).toArray(), [...one], String(one)]),
    (s) => iteratorsOf(s).map((one) => globalThis.Iterator?.from(one) === one),
    (s) => s.tags.values().forEach?.((tag) => tag.length < 3 && s.tags.add(`${tag}!`)),
    (s) => s.stock.values().forEach?.((item) => item.count++),
    (s) => [Object, Map].map((kind) => kind.groupBy?.(s.rows, (row) => row.tags[0])),
    (s) => [
      s.rows.toReversed(),
      s.sparse.with(0, 2),
      s.sparse.toSorted(),
      s.rows.findLast(Boolean),
    ],
    (s) => [s.rows, s.stock, s.tags].map((one) => one.values().drop?.(1).toArray()),
  ],
  darx: [(s) => snapshot({ s, again: s.rows }), (s) => encodeValue([s, s.bytes, s.at, s.rows[0]])],
};

describe('tracked state, in the hands of libraries', () => {
  for (const [library, list] of Object.entries(uses)) {
    it(`does for ${library} what plain objects do`, () => {
      for (const use of list) {
        const plain = sample();
        const expected = decodeValue(encodeValue(use(plain)));
        const pair = new Pair(sample());
        let result: unknown;
        pair.turn((state) => (result = decodeValue(encodeValue(use(state)))));
        expect(result, String(use)).to.deep.equal(expected);
        expect(pair.replicated, String(use)).to.deep.equal(plain);
      }
    });
  }

  it('thaws what was frozen when the turn ends', () => {
    const pair = new Pair(sample());
    let frozen!: { id: number };
    pair.turn((state) => (frozen = produce(state, (d) => void d.rows.pop()).rows[0]!));
    pair.turn((state) => {
      state.rows[0]!.id = 9;
      state.tags.add('z');
      expect(() => frozen.id++).to.throw(TypeError, 'frozen or sealed part of the state');
    });
    expect(pair.replicated.rows[0]).to.include({ id: 9 });
    expect(pair.replicated.tags).to.include('z');
  });

  it('fails where a Map cannot be served, and lets a snapshot be cloned', () => {
    new Pair(sample()).turn((state) => {
      expect(() => structuredClone(state.stock)).to.throw('Use snapshot()');
      expect(() => Object.assign(state.stock, { nut: 1 })).to.throw('Use set() or add()');
      expect(structuredClone(snapshot([state]))).to.deep.equal([sample()]);
    });
  });

  it('fails a turn that writes to a Map or a Set past its methods', () => {
    const pair = new Pair(sample());
    const put = (state) => Map.prototype.set.call(state.stock, 'nut', { count: 1 });
    expect(() => pair.turn(put)).to.throw(/state.stock .* a method of Map.prototype/);
    expect(() => pair.turn(({ tags }) => Set.prototype.clear.call(tags))).to.throw('state.tags');
    pair.turn((state) => state.stock.set('nut', { count: 2 }) && state.tags.add('z'));
    expect(pair.replicated.stock.get('nut')).to.deep.equal({ count: 2 });
  });

  it('replicates a write to a typed array as the bytes that changed', () => {
    const pair = new Pair({ vector: new Float64Array(1000), ids: BigInt64Array.of(-1n) });
    expect(pair.turn((state) => (state.vector[500] = 0.1))).to.be.below(20);
    expect(pair.replicated.vector[500]).to.equal(0.1);
    expect(pair.replicated.ids).to.deep.equal(BigInt64Array.of(-1n));
  });
});
