import { expect } from 'chai';
import fc from 'fast-check';
import { Cutter, Joiner, PIECE_BYTES } from '../../src/transport/pieces.js';
import { PIPE_METHOD } from '../../src/transport/protocol.js';
import { failure } from './support.js';

/** Passes frames through the wire format, and returns what arrives and in how many pieces. */
function carry(frames: Uint8Array[], joiner = new Joiner()) {
  const cutter = new Cutter();
  for (const frame of frames) cutter.add(frame);
  const arrived: Uint8Array[] = [];
  let pieces = 0;
  for (; !cutter.isEmpty; pieces++) {
    const bytes = PIPE_METHOD.requestSerialize(cutter.cut());
    expect(bytes.length).to.be.at.most(PIECE_BYTES);
    arrived.push(...joiner.join(PIPE_METHOD.requestDeserialize(bytes)));
  }
  return { arrived, pieces };
}

describe('pieces', () => {
  it('stay within their size and restore the frames, whatever their sizes', () => {
    const nearEdge = fc
      .tuple(fc.constantFrom(0.5, 1, 2), fc.integer({ min: -20, max: 4 }))
      .map(([pieces, offset]) => pieces * PIECE_BYTES + offset);
    const sizes = fc.array(fc.oneof(fc.nat(3), nearEdge), { maxLength: 5 });
    const restores = fc.property(sizes, (lengths) => {
      const frames = lengths.map((length, n) => Buffer.alloc(length, `frame ${n} of many`));
      const { arrived } = carry(frames);
      return arrived.length === frames.length && frames.every((f, n) => f.equals(arrived[n]!));
    });
    fc.assert(restores, { seed: 1, numRuns: 60 });
  });

  it('gather the small frames that have waited', () => {
    expect(carry(Array(1000).fill(new Uint8Array(64))).pieces).to.equal(1);
  });

  it('cannot add up to a frame past the limit', async () => {
    const most = 2 * PIECE_BYTES;
    expect(carry([Buffer.alloc(most)], new Joiner(most)).arrived).to.have.length(1);
    await failure('PROTOCOL', () => carry([Buffer.alloc(most + 1)], new Joiner(most)));
  });
});
