import { Buffer } from 'node:buffer';
import { prefixCopier, writeUtf8 } from '../bytes.js';
import { INLINE_RANGE, Tag } from './format.js';
import { bytesOf, elementTypeOf, type TypedArray } from './typed-arrays.js';

const INITIAL_BYTES = 8192;
/** A buffer that has grown past this is not kept for the next value. */
const KEPT_BYTES = 1024 * 1024;
/** Up to this length, a loop in JavaScript is faster than a call into native code. */
const LOOP_CHARACTERS = 24;

let spare: Writer | undefined;

/** Appends the format's numbers and primitives to a growing buffer. */
export class Writer {
  length = 0;
  private buffer = Buffer.allocUnsafeSlow(INITIAL_BYTES);
  private copyPrefix = prefixCopier(this.buffer);

  /** An empty writer, which `finish` gives back. One that is abandoned is simply collected. */
  static borrow(): Writer {
    const writer = spare ?? new Writer();
    spare = undefined;
    return writer;
  }

  /** A copy of what was written. */
  finish(): Uint8Array {
    const result = this.copyPrefix(this.length);
    this.length = 0;
    // eslint-disable-next-line @typescript-eslint/no-this-alias
    if (this.buffer.length <= KEPT_BYTES) spare = this;
    return result;
  }

  byte(value: number): void {
    this.reserve(1);
    this.buffer[this.length++] = value;
  }

  uint(value: number): void {
    this.reserve(8);
    const { buffer } = this;
    while (value > 0x7f) {
      buffer[this.length++] = (value & 0x7f) | 0x80;
      value = Math.floor(value / 0x80);
    }
    buffer[this.length++] = value;
  }

  tagged(tag: number, value: number): void {
    this.byte(tag);
    this.uint(value);
  }

  /** The length, then the bytes. */
  bytes(value: Uint8Array): void {
    this.uint(value.length);
    this.reserve(value.length);
    if (value.length > 0) this.buffer.set(value, this.length);
    this.length += value.length;
  }

  /** Returns whether it is one that release 1 cannot read. */
  typedArray(value: TypedArray): boolean {
    const type = elementTypeOf(value);
    if (type === 0) this.byte(Tag.bytes);
    else this.tagged(Tag.typedArray, type);
    this.bytes(bytesOf(value));
    return type !== 0;
  }

  /** Returns false, with nothing written, for an object, a function or a symbol. */
  primitive(value: unknown): boolean {
    if (typeof value === 'string') this.string(value);
    else if (typeof value === 'number') this.number(value);
    else if (typeof value === 'boolean') this.byte(value ? Tag.true : Tag.false);
    else if (value === undefined) this.byte(Tag.undefined);
    else if (value === null) this.byte(Tag.null);
    else if (typeof value === 'bigint') this.bigint(value);
    else return false;
    return true;
  }

  number(value: number): void {
    if (Number.isSafeInteger(value) && !Object.is(value, -0)) {
      if (value < 0) this.tagged(Tag.negative, -value);
      else if (value < INLINE_RANGE) this.byte(Tag.smallInteger + value);
      else this.tagged(Tag.positive, value);
    } else if (Number.isNaN(value)) {
      this.byte(Tag.nan);
    } else {
      this.byte(Tag.float);
      this.reserve(8);
      this.length = this.buffer.writeDoubleLE(value, this.length);
    }
  }

  string(value: string): void {
    if (value.length < 0x80 && this.shortAscii(value)) return;
    if ((value as string & { isWellFormed(): boolean }).isWellFormed()) {
      this.text(Tag.utf8, value, 'utf8');
    } else {
      this.text(Tag.utf16, value, 'utf16le');
    }
  }

  private shortAscii(value: string): boolean {
    this.reserve(2 + 3 * value.length);
    const { buffer } = this;
    let end = this.length;
    if (value.length < INLINE_RANGE) buffer[end++] = Tag.shortAscii + value.length;
    else {
      buffer[end++] = Tag.utf8;
      buffer[end++] = value.length;
    }
    if (value.length > LOOP_CHARACTERS) {
      if (writeUtf8(buffer, value, end) > value.length) return false;
    } else {
      for (let i = 0; i < value.length; i++) {
        const code = value.charCodeAt(i);
        if (code > 0x7f) return false;
        buffer[end + i] = code;
      }
    }
    this.length = end + value.length;
    return true;
  }

  private bigint(value: bigint): void {
    const digits = (value < 0n ? -value : value).toString(16);
    const tag = value < 0n ? Tag.negativeBigint : Tag.positiveBigint;
    this.text(tag, digits.length % 2 ? `0${digits}` : digits, 'hex');
  }

  private text(tag: number, value: string, encoding: BufferEncoding): void {
    const size = Buffer.byteLength(value, encoding);
    this.tagged(tag, size);
    this.reserve(size);
    this.length += this.buffer.write(value, this.length, size, encoding);
  }

  private reserve(size: number): void {
    if (this.length + size <= this.buffer.length) return;
    const larger = Buffer.allocUnsafeSlow(Math.max(2 * this.buffer.length, this.length + size));
    this.buffer.copy(larger, 0, 0, this.length);
    this.buffer = larger;
    this.copyPrefix = prefixCopier(larger);
  }
}
