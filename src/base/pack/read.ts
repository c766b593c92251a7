import { copyOf, ON_HEAP_BYTES, readUtf8 } from '../bytes.js';
import { msgpackr } from './fallback.js';

/** An event or a reply that is kept for long would keep the whole frame that it came in. */
const LARGEST_SHARED_BYTES = 16 * 1024;

/** Thrown on meeting what darx does not write, so that msgpackr reads it all. */
const UNUSUAL = Symbol('unusual');
const NOTHING = new Uint8Array(0);
const float = new DataView(new ArrayBuffer(8));

let input: Uint8Array = NOTHING;
let position = 0;
/** The memory of `input`, if bytes may point into it. */
let shared: ArrayBufferLike | undefined;

/** Bytes in the result may point into `bytes`. Throws unless they are exactly one value. */
export function unpack<T>(bytes: Uint8Array): T {
  // Reading `buffer` of a small array makes V8 move it off its heap, which is slow.
  const memory = bytes.length > ON_HEAP_BYTES ? bytes.buffer : undefined;
  const pins = memory !== undefined && memory.byteLength > LARGEST_SHARED_BYTES;
  const small = bytes.length <= LARGEST_SHARED_BYTES;
  input = pins && small ? copyOf(bytes, 0, bytes.length) : bytes;
  shared = !pins ? memory : small ? input.buffer : undefined;
  position = 0;
  try {
    const value = read();
    if (position < input.length) throw new Error('bytes follow its end');
    return value as T;
  } catch (error) {
    if (error !== UNUSUAL) throw error;
    return msgpackr().unpack(new Uint8Array(bytes)) as T;
  } finally {
    input = NOTHING;
    shared = undefined;
  }
}

function read(): unknown {
  const tag = input[skip(1)]!;
  if (tag < 0x80) return tag;
  if (tag < 0x90) return readObject(tag & 0x0f);
  if (tag < 0xa0) return readArray(tag & 0x0f);
  if (tag < 0xc0) return readString(tag & 0x1f);
  switch (tag) {
    case 0xc0:
      return null;
    case 0xc2:
      return false;
    case 0xc3:
      return true;
    case 0xc4:
      return readBytes(input[skip(1)]!);
    case 0xc6:
      return readBytes(readUint32());
    case 0xcb:
      for (let i = 0, start = skip(8); i < 8; i++) float.setUint8(i, input[start + i]!);
      return float.getFloat64(0);
    case 0xce:
      return readUint32();
    case 0xd4:
      if (input[skip(1)] !== 0 || input[skip(1)] !== 0) throw UNUSUAL;
      return undefined;
    case 0xdb:
      return readString(readUint32());
    case 0xdd:
      return readArray(readUint32());
    case 0xdf:
      return readObject(readUint32());
    default:
      throw UNUSUAL;
  }
}

function readArray(length: number): unknown[] {
  // Nested false lengths could otherwise claim far more memory than the input has bytes.
  const array = length < 16 ? new Array<unknown>(length) : [];
  for (let i = 0; i < length; i++) array[i] = read();
  return array;
}

function readObject(size: number): object {
  const object: Record<string, unknown> = {};
  for (let i = 0; i < size; i++) {
    const key = read();
    if (typeof key !== 'string' || key === '__proto__') throw UNUSUAL;
    object[key] = read();
  }
  return object;
}

function readString(length: number): string {
  return readUtf8(input, skip(length), length);
}

function readBytes(length: number): Uint8Array {
  const start = skip(length);
  if (!shared) return copyOf(input, start, length);
  return new Uint8Array(shared, input.byteOffset + start, length);
}

function readUint32(): number {
  const at = skip(4);
  return (
    ((input[at]! << 24) | (input[at + 1]! << 16) | (input[at + 2]! << 8) | input[at + 3]!) >>> 0
  );
}

/** Moves past `length` bytes, and returns where they start. */
function skip(length: number): number {
  const start = position;
  if (length > input.length - start) throw new Error('it ends too soon');
  position = start + length;
  return start;
}
