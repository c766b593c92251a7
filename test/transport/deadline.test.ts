import { expect } from 'chai';
import { AdaptiveDeadline } from '../../src/transport/deadline.js';

describe('an adaptive deadline', () => {
  function after(...gapsMs: number[]): number {
    const deadline = new AdaptiveDeadline(100, 500, 5000);
    for (const gapMs of gapsMs) deadline.observe(gapMs);
    return deadline.ms;
  }

  it('is the least while heartbeats are on time', () => {
    expect([after(), after(100, 0, 100, 3)]).to.deep.equal([500, 500]);
  });

  it('grows to a multiple of the worst lateness, up to the most', () => {
    expect([after(400), after(600), after(60_000)]).to.deep.equal([1000, 1600, 5000]);
  });

  it('shrinks with time, and not with the number of frames', () => {
    const tenSeconds = after(600, ...Array(100).fill(100));
    expect(tenSeconds).to.be.within(900, 1100);
    expect(after(600, ...Array(10_000).fill(1))).to.be.closeTo(tenSeconds, 5);
    expect(after(600, ...Array(600).fill(100))).to.equal(500);
  });
});
