import { expect } from 'chai';
import { fileURLToPath } from 'node:url';
import protobuf from 'protobufjs';
import { packageFile } from '../../src/base/package-files.js';
import { PIPE_METHOD } from '../../src/transport/protocol.js';

describe('a piece on the wire', () => {
  it('is what transport.proto says', () => {
    const file = fileURLToPath(packageFile('proto/darx/v1/transport.proto'));
    const declared = protobuf.loadSync(file).lookupType('darx.v1.Piece');
    expect(Object.keys(declared.fields)).to.deep.equal(['chunks', 'more']);
    for (const more of [true, false, undefined]) {
      const piece = { chunks: [Buffer.from('one'), Buffer.alloc(0)], more };
      expect(PIPE_METHOD.requestSerialize(piece)).to.deep.equal(declared.encode(piece).finish());
    }
  });
});
