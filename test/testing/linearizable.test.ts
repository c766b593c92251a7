import { expect } from 'chai';
import fc from 'fast-check';
import { DarxError } from '../../src/base/errors.js';
import { seededRandom } from '../../src/base/random.js';
import { History } from '../../src/testing/history.js';
import { checkLinearizable, type Model, type Operation } from '../../src/testing/linearizable.js';
import { failureOf } from '../support/failure.js';

type Access = { write?: number; key?: string };

const register: Model<number, Access, number> = {
  init: () => 0,
  step: (value, { write }, output) =>
    write === undefined ? [output === undefined || output === value, value] : [true, write],
};

const counter: Model<number, number, number> = {
  init: () => 0,
  step: (count, amount, reply) => [reply === undefined || reply === count + amount, count + amount],
};

const write = (value: number, start: number, end?: number) => ({
  input: { write: value },
  start,
  end,
});
const read = (output: number, start: number, end: number) => ({ input: {}, output, start, end });

/** Tries every order of every choice of unknown operations. */
function bruteForce(rest: Operation<Access, number>[], value = 0): boolean {
  if (rest.every(({ end }) => end === undefined)) return true;
  return rest.some((next) => {
    if (rest.some(({ end }) => end !== undefined && end < next.start)) return false;
    const [legal, state] = register.step(value, next.input, next.output);
    const others = rest.filter((other) => other !== next);
    return legal && bruteForce(others, state);
  });
}

/** Overlapping operations on a true object. Every tenth is unknown, and half of those never ran. */
function trueHistory<Input>(
  model: Model<number, Input, number>,
  inputOf: (i: number, random: () => number) => Input,
): Operation<Input, number>[] {
  const random = seededRandom(7);
  let state = model.init();
  return Array.from({ length: 400 }, (_, i) => {
    const input = inputOf(i, random);
    const start = i - 4 * random();
    const unknown = i % 10 === 0;
    if (!unknown || random() < 0.5) state = model.step(state, input, undefined)[1];
    return unknown ? { input, start } : { input, output: state, start, end: i + 4 * random() };
  });
}

/** The model, and how many steps the search has asked of it. */
function counting<Input>(model: Model<number, Input, number>) {
  const counted = { ...model, steps: 0 };
  counted.step = (...args) => (counted.steps++, model.step(...args));
  return counted;
}

describe('checkLinearizable', () => {
  it('lets overlapping operations take either order', () => {
    expect(checkLinearizable(register, [write(1, 0, 5), read(0, 1, 2), read(1, 3, 4)]).ok).is.true;
  });

  it('names the stale read that cannot be ordered', () => {
    const stale = read(0, 2, 3);
    const result = checkLinearizable(register, [write(1, 0, 1), stale]);
    expect(result).to.deep.include({ ok: false, verdict: 'not-linearizable', unordered: [stale] });
    expect(result.explanation).to.include('In the state 1').and.include('[2, 3] {} -> 0');
  });

  it('lets an unknown operation happen late or never, but neither early nor twice', () => {
    const ok = (...history: Operation<Access, number>[]) => checkLinearizable(register, history).ok;
    expect(ok(write(1, 0), read(0, 1, 2), read(1, 3, 4))).is.true;
    expect(ok(write(1, 0), read(0, 1, 2))).is.true;
    expect(ok(read(1, 0, 1), write(1, 2))).is.false;
    expect(ok(write(1, 0), read(1, 1, 2), write(2, 3, 4), read(1, 5, 6))).is.false;
  });

  it('checks each key by itself, and names the one that fails', () => {
    const keyed = { ...register, keyOf: ({ key }: Access) => key! };
    const history = [
      { input: { key: 'a', write: 1 }, start: 0, end: 1 },
      { input: { key: 'b' }, output: 0, start: 2, end: 3 },
    ];
    expect(checkLinearizable(keyed, history).ok).is.true;
    const wrong = { input: { key: 'b' }, output: 1, start: 4, end: 5 };
    expect(checkLinearizable(keyed, [...history, wrong]).explanation).to.match(/^Key 'b': Not/);
  });

  it('tells states apart that differ only inside a Map', () => {
    const last: Model<Map<string, number>, Access, number> = {
      init: () => new Map(),
      step: (map, { write }, output) =>
        write ? [true, new Map([['v', write]])] : [output === map.get('v'), map],
    };
    for (const value of [1, 2]) {
      const history = [write(1, 0, 3), write(2, 1, 2), read(value, 4, 5)];
      expect(checkLinearizable(last, history).ok).is.true;
    }
  });

  it('agrees with a search of all orders', () => {
    const operation = fc
      .tuple(fc.boolean(), fc.nat(2), fc.nat(10), fc.option(fc.nat(4), { freq: 3 }))
      .map(([writes, value, start, length]) =>
        writes
          ? write(value, start, length === null ? undefined : start + length)
          : read(value, start, start + (length ?? 0)),
      );
    fc.assert(
      fc.property(
        fc.array(operation, { maxLength: 8 }),
        (history) => checkLinearizable(register, history).ok === bruteForce(history),
      ),
      { seed: 1, numRuns: 3000 },
    );
  });

  const kinds = {
    'a register': [register, (i: number) => (i % 2 === 0 ? { write: i + 1 } : {})],
    'a counter': [counter, () => 1],
  } as unknown as Record<string, [Model<number, unknown, number>, (i: number) => unknown]>;
  for (const [kind, [model, inputOf]] of Object.entries(kinds)) {
    it(`decides 400 operations on ${kind}, 40 of them unknown, in few steps either way`, () => {
      const history = trueHistory(model, inputOf);
      const counted = counting(model);
      expect(checkLinearizable(counted, history).verdict).to.equal('linearizable');
      history[395]!.output = -1;
      expect(checkLinearizable(counted, history).verdict).to.equal('not-linearizable');
      expect(counted.steps).to.be.below(1_000_000);
    });
  }

  it('finds which of 40 unknown additions of different amounts happened', () => {
    const history = trueHistory(counter, (_, random) => 1 + Math.floor(random() * 1000));
    const counted = counting(counter);
    expect(checkLinearizable(counted, history).ok).is.true;
    expect(counted.steps).to.be.below(200_000);
  });

  it('says undecided, and not ok, when its time runs out', () => {
    const unknown = Array.from({ length: 50 }, (_, i) => ({ input: 2 ** i, start: 0 }));
    const history = [...unknown, { input: 0, output: -1, start: 1, end: 2 }];
    const result = checkLinearizable(counter, history, { budgetMs: 20 });
    expect(result).to.include({ ok: false, verdict: 'undecided' });
  });

  it('refuses an operation that ends before it starts', () => {
    expect(() => checkLinearizable(register, [read(0, 2, 1)])).to.throw('must start before');
  });
});

describe('History', () => {
  it('keeps replies and unknown outcomes, and drops what was surely not handled', async () => {
    const history = new History<string, number>();
    const fail = (outcome: 'unknown' | 'not-handled') => () =>
      Promise.reject(new DarxError('TIMEOUT', 'late', { outcome }));
    expect(await history.record('answered', async () => 1)).to.equal(1);
    expect(await history.record('lost', fail('unknown'))).is.undefined;
    await history.record('refused', fail('not-handled'));
    void history.record('pending', () => new Promise(() => {}));
    expect(history.operations).to.deep.equal([
      { input: 'answered', output: 1, start: 1, end: 2 },
      { input: 'lost', start: 3 },
      { input: 'pending', start: 5 },
    ]);
  });

  it('throws any other error on', async () => {
    const thrown = new Error('from the handler');
    const recorded = new History().record('x', () => Promise.reject(thrown));
    expect(await failureOf(recorded)).to.equal(thrown);
  });
});
