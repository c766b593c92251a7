import { expect } from 'chai';
import fc from 'fast-check';
import { TrackedState } from '../../../src/agent/state/tracked-state.js';
import { decodeValue, encodeValue } from '../../../src/base/codec.js';
import { chunksOf, owner, Pair, restored, turn } from './helpers.js';
import { initialState, picture, run, steps } from './programs.js';

const turns = fc.array(steps, { maxLength: 10 });
const options = { seed: 7, numRuns: 150 };

describe('tracked state, against plain objects', () => {
  it('behaves the same, on the leader and on a backup fed its changes', () => {
    const property = fc.property(turns, (programs) => {
      const oracle = { root: initialState() };
      const pair = new Pair(initialState());
      for (const program of programs) {
        const observed = run(oracle, program);
        const expected = picture(oracle.root);
        pair.turn(() => {
          expect(run(pair.leader, program)).to.deep.equal(observed);
          expect(picture(pair.state)).to.equal(expected);
          expect(picture(decodeValue(encodeValue(pair.state, 'the reply')))).to.equal(expected);
        });
        expect(picture(pair.state)).to.equal(expected);
        expect(picture(pair.backup.root)).to.equal(expected);
        expect(picture(pair.replicated)).to.equal(expected);
      }
    });
    fc.assert(property, options);
  });

  it('keeps no trace of a turn that is rolled back', () => {
    const property = fc.property(fc.array(fc.tuple(steps, fc.boolean(), steps)), (history) => {
      const hesitant = new Pair(initialState()).leader;
      const steady = new Pair(initialState()).leader;
      for (const [regretted, prepares, program] of history) {
        const before = picture(steady.root);
        hesitant.begin();
        run(hesitant, regretted);
        if (prepares) hesitant.prepare();
        expect(picture(hesitant.copy())).to.equal(before);
        hesitant.rollback();
        expect(picture(hesitant.root)).to.equal(before);
        const changes = turn(steady, () => run(steady, program));
        expect(turn(hesitant, () => run(hesitant, program))).to.deep.equal(changes);
      }
    });
    fc.assert(property, options);
  });

  it('snapshots one moment, while turns go on and move objects out and back in', () => {
    const maxBytes = fc.integer({ min: 1, max: 40 });
    const property = fc.property(turns, maxBytes, (programs, maxBytes) => {
      const pair = new Pair(initialState());
      const held: object[] = [];
      const transfers = [];
      for (const program of programs) {
        const expected = picture(pair.state);
        let inTurn = '';
        const begun: (typeof pair.leader)[] = [pair.leader, pair.backup];
        const snapshots: ReturnType<TrackedState['snapshot']>[] = [];
        pair.turn(() => {
          run(pair.leader, program, held);
          inTurn = picture(pair.state);
          snapshots.push(...begun.map((state) => state.snapshot()));
        });
        expect(picture(pair.state)).to.equal(inTurn);
        expect(picture(pair.replicated)).to.equal(inTurn);
        for (const snapshot of snapshots) {
          transfers.push({ snapshot, expected, chunks: [] as Uint8Array[] });
        }
        for (const { snapshot, chunks } of transfers) {
          const chunk = snapshot.next(maxBytes);
          if (chunk) chunks.push(chunk);
        }
      }
      for (const { snapshot, chunks, expected } of transfers) {
        expect(picture(restored([...chunks, ...chunksOf(snapshot)]).root)).to.equal(expected);
      }
    });
    fc.assert(property, options);
  });

  it('gives the same changes whether it ran, applied or restored what came before', () => {
    const way = fc.constantFrom('run', 'apply', 'restore');
    const history = fc.array(fc.tuple(steps, way, fc.nat(3000)), { maxLength: 20, size: 'max' });
    const property = fc.property(history, (history) => {
      const { leader, backup } = new Pair(initialState());
      let replicant = backup;
      for (const [program, way, ballast] of history) {
        const handler = (state: TrackedState) => () => {
          run(state, program);
          // Weighs on the collector, so that sweeps happen.
          Object.assign(state.root as object, { ballast: 'x'.repeat(ballast) });
        };
        const changes = turn(leader, handler(leader));
        if (way === 'restore') replicant = restored(chunksOf(leader.snapshot()));
        else if (way === 'apply') replicant.apply(changes ?? new Uint8Array());
        else
          expect(Buffer.from(turn(replicant, handler(replicant)) ?? []).toString('hex')).to.equal(
            Buffer.from(changes ?? []).toString('hex'),
          );
      }
      expect(picture(replicant.root)).to.equal(picture(leader.root));
    });
    fc.assert(property, options);
  });

  it('follows any number of splices in one turn', () => {
    const splices = fc.array(
      fc.tuple(fc.noBias(fc.nat(300)), fc.nat(2), fc.array(fc.nat(), { maxLength: 2 })),
      { maxLength: 80, size: 'max' },
    );
    const property = fc.property(splices, (splices) => {
      const oracle = Array.from({ length: 300 }, (_, n) => n);
      const pair = new Pair([...oracle]);
      pair.turn((state) => {
        for (const [start, removed, inserted] of splices) {
          expect(state.splice(start, removed, ...inserted)).to.deep.equal(
            oracle.splice(start, removed, ...inserted),
          );
          state[start >> 1] = oracle[start >> 1] = -start;
        }
      });
      expect(pair.replicated.join()).to.equal(oracle.join());
    });
    fc.assert(property, { ...options, numRuns: 50 });
  });

  it('keeps the order of a Map that grows and shrinks over many turns', () => {
    const edits = fc.array(fc.tuple(fc.noBias(fc.nat(40)), fc.nat(2)), {
      maxLength: 30,
      size: 'max',
    });
    const property = fc.property(fc.array(edits, { maxLength: 20, size: 'max' }), (history) => {
      const oracle = new Map<number, number>();
      const pair = new Pair(new Map(oracle));
      for (const edits of history) {
        const handler = (map: typeof oracle) => {
          for (const [key, action] of edits) {
            if (action < edits.length % 4) map.set(key, action);
            else map.delete(action === 2 ? map.keys().next().value! : key);
          }
          return [map.size, ...map].join();
        };
        const expected = handler(oracle);
        pair.turn((map) => expect(handler(map)).to.equal(expected));
        expect([pair.replicated.size, ...pair.replicated].join()).to.equal(expected);
      }
    });
    fc.assert(property, { ...options, numRuns: 50 });
  });

  it('answers damaged changes with PROTOCOL and nothing else', () => {
    const source = new TrackedState(owner);
    const changes = turn(source, () => (source.root = initialState()))!;
    const property = fc.property(fc.nat(changes.length - 1), fc.nat(255), (at, byte) => {
      try {
        new TrackedState(owner).apply(changes.with(at, byte));
      } catch (error) {
        expect(error).to.have.property('code', 'PROTOCOL');
      }
    });
    fc.assert(property, { ...options, numRuns: 500 });
  });
});
