/**
 * A typed array. Hashes, decoders, sockets and DataView all insist on a true one, and writes to that
 * cannot be watched. So the first read in a turn lends the agent a copy, which is the draft, and the
 * turn's changes are where the copy differs at its end.
 */
import { Tag } from '../../base/codec/format.js';
import { malformed } from '../../base/codec/reader.js';
import { bytesOf, type TypedArray } from '../../base/codec/typed-arrays.js';
import { Op } from './format.js';
import { NONE, StateNode, type Contents } from './node.js';
import type { RecordReader, RecordWriter } from './records.js';

const EMPTY = new Uint8Array(0);

/** Blocks are compared natively, and only one that differs is searched byte by byte. */
const BLOCK_BYTES = 4096;
/** Equal bytes between two differences cost less than a second edit, up to this many. */
const GAP_BYTES = 8;

export class BytesNode extends StateNode {
  private array: TypedArray = EMPTY;
  private loan: TypedArray | undefined;

  get view(): TypedArray {
    if (!this.loan) {
      this.loan = this.array.slice();
      (this.heap.loans ??= new Map()).set(this.loan, this);
    }
    return this.loan;
  }

  get changed(): boolean {
    return this.differsFrom(this.loan);
  }

  differsFrom(copy: TypedArray | undefined): boolean {
    // A copy whose memory was transferred, say to a worker, is left with no length.
    if (copy?.length !== this.array.length) return false;
    return Buffer.compare(bytesOf(copy), bytesOf(this.array)) !== 0;
  }

  committed(): Contents {
    return { keys: NONE, values: [this.array.slice()] };
  }

  drafted(): Contents {
    return this.changed ? { keys: NONE, values: [this.view.slice()] } : this.committed();
  }

  writeDraft(out: RecordWriter): void {
    const [bytes, view] = [bytesOf(this.array), bytesOf(this.view)];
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
    if (tag === Tag.bytes || tag === Tag.typedArray) {
      this.array = input.typedArray(tag);
      return;
    }
    if (tag !== Op.overwrite) throw malformed(`tag ${tag} does not apply to bytes`);
    const offset = input.uint();
    const bytes = input.bytes();
    if (offset + bytes.length > this.array.byteLength)
      throw malformed('it writes past the last byte');
    bytesOf(this.array).set(bytes, offset);
  }

  replace({ values: [bytes = EMPTY] }: Contents): void {
    this.array = bytes as TypedArray;
  }

  forEachSlot(): void {}
}
