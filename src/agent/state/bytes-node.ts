/**
 * A Uint8Array. Hashes, decoders, sockets and DataView all insist on a true one, and writes to that
 * cannot be watched. So the first read in a turn lends the agent a copy, which is the draft, and the
 * turn's changes are where the copy differs at its end.
 */
import { Tag } from '../../base/codec/format.js';
import { malformed } from '../../base/codec/reader.js';
import { Op } from './format.js';
import { NONE, StateNode, type Contents } from './node.js';
import type { RecordReader, RecordWriter } from './records.js';

const EMPTY = new Uint8Array(0);

/** Blocks are compared natively, and only one that differs is searched byte by byte. */
const BLOCK_BYTES = 4096;
/** Equal bytes between two differences cost less than a second edit, up to this many. */
const GAP_BYTES = 8;

export class BytesNode extends StateNode {
  private bytes = EMPTY;
  private loan: Uint8Array | undefined;

  get view(): Uint8Array {
    if (!this.loan) {
      this.loan = this.bytes.slice();
      (this.heap.loans ??= new Map()).set(this.loan, this);
    }
    return this.loan;
  }

  get changed(): boolean {
    // A copy whose memory was transferred, say to a worker, is left with no length.
    return this.loan?.length === this.bytes.length && Buffer.compare(this.loan, this.bytes) !== 0;
  }

  committed(): Contents {
    return { keys: NONE, values: [this.bytes.slice()] };
  }

  drafted(): Contents {
    return this.changed ? { keys: NONE, values: [this.view.slice()] } : this.committed();
  }

  writeDraft(out: RecordWriter): void {
    const { bytes, view } = this;
    out.select(this.kind, this.id);
    for (let block = 0; block < bytes.length; block += BLOCK_BYTES) {
      const limit = Math.min(block + BLOCK_BYTES, bytes.length);
      if (Buffer.compare(view.subarray(block, limit), bytes.subarray(block, limit)) === 0) continue;
      for (let start = block; start < limit; start++) {
        if (view[start] === bytes[start]) continue;
        let last = start;
        for (let at = start + 1; at < limit && at - last <= GAP_BYTES; at++) {
          if (view[at] !== bytes[at]) last = at;
        }
        out.raw.tagged(Op.overwrite, start);
        out.raw.bytes(view.subarray(start, last + 1));
        start = last;
      }
    }
  }

  discardDraft(): void {
    this.loan = undefined;
  }

  hideDraft(): () => void {
    const { loan } = this;
    this.loan = undefined;
    return () => (this.loan = loan);
  }

  apply(tag: number, input: RecordReader): void {
    if (tag === Tag.bytes) {
      this.bytes = new Uint8Array(input.bytes());
      return;
    }
    if (tag !== Op.overwrite) throw malformed(`tag ${tag} does not apply to bytes`);
    const offset = input.uint();
    const bytes = input.bytes();
    if (offset + bytes.length > this.bytes.length) throw malformed('it writes past the last byte');
    this.bytes.set(bytes, offset);
  }

  replace({ values: [bytes = EMPTY] }: Contents): void {
    this.bytes = bytes as typeof EMPTY;
  }

  forEachSlot(): void {}
}
