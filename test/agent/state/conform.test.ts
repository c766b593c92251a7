import { expect } from 'chai';
import { conform } from '../../../src/agent/state/conform.js';
import { TrackedState } from '../../../src/agent/state/tracked-state.js';

describe('conform', () => {
  it('makes a state equal to a value, aliases included, and keeps its objects', () => {
    const state = new TrackedState({ name: 'a', guard() {} });
    const sample = (n, shared = { n }) => ({
      [`only${n}`]: n,
      list: [shared, ...Array(n).fill(n)],
      map: new Map([[`k${n}`, shared]]),
      set: new Set([n]),
      date: new Date(n),
      bytes: Uint8Array.of(n),
    });
    state.begin();
    state.root = sample(3);
    state.prepare();
    state.commit();
    state.begin();
    const [held] = state.root.list;
    state.root = conform(state.root, sample(1));
    held.seen = true;
    state.prepare();
    state.commit();
    const copy = state.copy();
    expect(copy).to.deep.equal(sample(1, { n: 1, seen: true }));
    expect(copy.map.get('k1')).to.equal(copy.list[0]);
  });
});
