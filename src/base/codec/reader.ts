import { Buffer } from 'node:buffer';
import { readUtf8 } from '../bytes.js';
import { DarxError } from '../errors.js';
import { INLINE_RANGE, Tag } from './format.js';
import { typedArrayFrom, type TypedArray } from './typed-arrays.js';

const float = new DataView(new ArrayBuffer(8));

export function malformed(why: string): DarxError {
  return new DarxError(
    'PROTOCOL',
    `Cannot decode a value: ${why}. The data is damaged, or comes from a newer version of darx.`,
  );
}

/** Reads what a `Writer` wrote. Every method throws PROTOCOL on anything else. */
export class Reader {
  private position = 0;

  constructor(private readonly input: Uint8Array) {}

  get done(): boolean {
    return this.position === this.input.length;
  }

  /** What has not been read. */
  get rest(): Uint8Array {
    return this.input.subarray(this.position);
  }

  byte(): number {
    return this.input[this.skip(1)]!;
  }

  uint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 49; scale *= 0x80) {
      const byte = this.byte();
      value += (byte & 0x7f) * scale;
      if (value > Number.MAX_SAFE_INTEGER) break;
      if (byte < 0x80) return value;
    }
    throw malformed('an integer is too large');
  }

  /** The result points into the input. */
  bytes(): Buffer {
    return this.take(this.uint());
  }

  /** The array whose tag, `bytes` or `typedArray`, has just been read. It has memory of its own. */
  typedArray(tag: number): TypedArray {
    const array = typedArrayFrom(tag === Tag.bytes ? 0 : this.uint(), this.bytes());
    if (!array) throw malformed('a typed array is of an unknown type, or ends within an element');
    return array;
  }

  number(tag = this.byte()): number {
    const value = this.primitive(tag);
    if (typeof value !== 'number') throw malformed('a number is missing');
    return value;
  }

  string(): string {
    const value = this.primitive(this.byte());
    if (typeof value !== 'string') throw malformed('a string is missing');
    return value;
  }

  /** The primitive whose tag has just been read. */
  primitive(tag: number): unknown {
    if (tag < Tag.shortAscii) return tag - Tag.smallInteger;
    if (tag < Tag.shortAscii + INLINE_RANGE) return this.utf8(tag - Tag.shortAscii);
    switch (tag) {
      case Tag.undefined:
        return undefined;
      case Tag.null:
        return null;
      case Tag.false:
        return false;
      case Tag.true:
        return true;
      case Tag.positive:
        return this.uint();
      case Tag.negative:
        return -this.uint();
      case Tag.float:
        for (let i = 0; i < 8; i++) float.setUint8(i, this.byte());
        return float.getFloat64(0, true);
      case Tag.nan:
        return NaN;
      case Tag.utf8:
        return this.utf8(this.uint());
      case Tag.utf16:
        return this.bytes().toString('utf16le');
      case Tag.positiveBigint:
        return this.magnitude();
      case Tag.negativeBigint:
        return -this.magnitude();
      default:
        throw malformed(`tag ${tag} is unknown`);
    }
  }

  private utf8(length: number): string {
    return readUtf8(this.input, this.skip(length), length);
  }

  private magnitude(): bigint {
    return BigInt(`0x0${this.bytes().toString('hex')}`);
  }

  private take(length: number): Buffer {
    return Buffer.from(this.input.buffer, this.input.byteOffset + this.skip(length), length);
  }

  /** Moves past `length` bytes, and returns where they start. */
  private skip(length: number): number {
    const start = this.position;
    if (length > this.input.length - start) throw malformed('it ends too soon');
    this.position += length;
    return start;
  }
}
