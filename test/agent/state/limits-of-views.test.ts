import { expect } from 'chai';
import { encodeFor } from '../../../src/base/codec.js';
import { TrackedState } from '../../../src/agent/state/tracked-state.js';
import { owner, Pair, turn } from './helpers.js';

describe('tracked state, beside others', () => {
  it('asks before it writes a typed array that release 1 cannot read', () => {
    const mixed = { ...owner, admitTypedArray: () => expect.fail('an older server') };
    const state = new TrackedState(mixed);
    turn(state, () => (state.root = [Uint8Array.of(1)]));
    expect(() => turn(state, () => (state.root = [Int8Array.of(1)]))).to.throw('an older server');
    expect(() => encodeFor(mixed, [Int8Array.of(1)], 'a reply')).to.throw('an older server');
    expect(state.copy()).to.deep.equal([Uint8Array.of(1)]);
  });

  it('shows a reader nothing of what an open turn has frozen, and lets it freeze nothing', () => {
    const pair = new Pair({ count: 0 });
    pair.turn((state) => {
      state.count++;
      Object.freeze(state);
      pair.leader.withoutDrafts(() => {
        expect(pair.state.count).to.equal(0);
        expect(() => Object.freeze(pair.state)).to.throw('cannot freeze');
      });
      expect(pair.state).to.equal(state);
    });
    expect(pair.replicated).to.deep.equal({ count: 1 });
  });
});
