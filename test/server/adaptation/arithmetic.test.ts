import { expect } from 'chai';
import fc from 'fast-check';
import { allocate } from '../../../src/server/adaptation/allocation.js';
import { criticalities } from '../../../src/server/adaptation/criticality.js';
import { agreedFailures } from '../../../src/server/placement/failure-log.js';
import type { Reading } from '../../../src/server/adaptation/protocol.js';
import { adaptiveSettings } from '../../../src/server/adaptation/options.js';

describe('the sharing of a budget', () => {
  const claim = fc.record({
    criticality: fc.double({ min: 0, max: 1, noNaN: true }),
    replicas: fc.integer({ min: 1, max: 8 }),
    floor: fc.integer({ min: 1, max: 3 }),
    cap: fc.integer({ min: 3, max: 7 }),
  });
  const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);

  it('spends just the budget, within floors and caps, and stands once it is applied', () => {
    const property = fc.property(fc.array(claim), fc.nat(60), (claims, budget) => {
      const shares = allocate(claims, budget);
      const [least, most] = [sum(claims.map((c) => c.floor)), sum(claims.map((c) => c.cap))];
      expect(sum(shares)).to.equal(Math.max(least, Math.min(most, budget)));
      claims.forEach(({ floor, cap }, i) => expect(shares[i]).to.be.within(floor, cap));
      const applied = claims.map((one, i) => ({ ...one, replicas: shares[i]! }));
      expect(allocate(applied, budget)).to.eql(shares);
    });
    fc.assert(property, { seed: 1 });
  });

  it('is in proportion to criticality', () => {
    const claims = [0.1, 0.2, 0.3, 0.4].map((criticality) => ({
      ...{ criticality, replicas: 1 },
      ...{ floor: 1, cap: 9 },
    }));
    expect(allocate(claims, 20)).to.eql([2, 4, 6, 8]);
  });
});

describe('observed criticality', () => {
  const leanedOnBy = (...gids: string[]): Reading => ({
    ...{ declared: null, messagesPerSecond: 0 },
    dependants: gids.map((gid) => [gid, 1]),
  });

  it('does not feed on itself in a circle of agents', () => {
    const circle = { a: leanedOnBy('b'), b: leanedOnBy('a'), c: leanedOnBy('c') };
    const known = criticalities(new Map(Object.entries(circle)));
    expect(known.get('a')).to.be.within(0.05, 0.1);
    expect(known.get('c')).to.equal(0);
  });

  it('gives way to what is declared', () => {
    const reading = { ...leanedOnBy('b', 'c'), messagesPerSecond: 5000, declared: 0 };
    expect(criticalities(new Map([['a', reading]])).get('a')).to.equal(0);
  });
});

describe('the record of failures', () => {
  it('blames a server that was cut off, and not those that it blames', () => {
    const failures = agreedFailures(
      new Map([
        ['s1', [['s3', 2]]],
        ['s2', [['s3', 2]]],
        ['s3', [['s1', 2]]],
      ]),
    );
    expect(failures).to.eql([['s3', 2]]);
  });
});

describe('adaptive options', () => {
  it('fit a default to the other bound', () => {
    expect(adaptiveSettings({ cap: 1 })).to.include({ floor: 1, cap: 1 });
    expect(adaptiveSettings({ floor: 7 })).to.include({ floor: 7, cap: 7 });
  });

  it('are refused when they make no sense', () => {
    const wrong: [unknown, string][] = [
      [{ budget: 2.5 }, 'adaptive.budget'],
      [{ floor: 4, cap: 3 }, 'adaptive.floor must be a whole number from 1 to 3'],
      [{ cap: 0 }, 'adaptive.cap'],
      [{ intervalMs: 0 }, 'adaptive.intervalMs'],
      [{ policy: './policy.js' }, 'must be a function'],
      [{ budgte: 9 }, 'budget'],
      [null, 'must be an object'],
    ];
    for (const [options, words] of wrong) {
      expect(() => adaptiveSettings(options as never)).to.throw(words);
    }
  });
});
