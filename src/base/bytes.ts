/** Small byte arrays and strings, made more cheaply than the runtime's general ways make them. */
import { Buffer } from 'node:buffer';

/** V8 keeps an array up to this size on its heap. Any other costs a microsecond of its own to make. */
export const ON_HEAP_BYTES = 64;
/** Arrays up to this size are cut from a shared slab, as Node's own small Buffers are. */
const POOLED_BYTES = 4096;
const SLAB_BYTES = 8192;
/** Up to this length, a loop in JavaScript is faster than a call into native code. */
const LOOP_BYTES = 12;

let slab = new ArrayBuffer(0);
let slabLeft = 0;

/** The array is not zeroed: the caller must fill it. */
function allocate(length: number): Uint8Array {
  if (length <= ON_HEAP_BYTES) return new Uint8Array(length);
  if (length > POOLED_BYTES) return new Uint8Array(Buffer.allocUnsafeSlow(length).buffer);
  if (length > slabLeft) {
    slab = new ArrayBuffer(SLAB_BYTES);
    slabLeft = SLAB_BYTES;
  }
  slabLeft -= length;
  return new Uint8Array(slab, slabLeft, length);
}

export function copyOf(source: Uint8Array, start: number, length: number): Uint8Array {
  const copy = allocate(length);
  if (length <= ON_HEAP_BYTES) for (let i = 0; i < length; i++) copy[i] = source[start + i]!;
  else copy.set(new Uint8Array(source.buffer, source.byteOffset + start, length));
  return copy;
}

const LONGEST_PREFIX = 512;

/** Returns a way to copy the start of `scratch`. A copy needs a subarray to read from, so those are kept. */
export function prefixCopier(scratch: Uint8Array): (length: number) => Uint8Array {
  const prefixes = new Array<Uint8Array | undefined>(LONGEST_PREFIX);
  const prefix = (length: number) => new Uint8Array(scratch.buffer, scratch.byteOffset, length);
  return (length) => {
    const copy = allocate(length);
    if (length <= LOOP_BYTES) for (let i = 0; i < length; i++) copy[i] = scratch[i]!;
    else copy.set(length < LONGEST_PREFIX ? (prefixes[length] ??= prefix(length)) : prefix(length));
    return copy;
  };
}

/** What `toString` and `write` call. They take any Uint8Array, which spares making a Buffer. */
const { utf8Slice, utf8Write } = Buffer.prototype as {
  utf8Slice(this: Uint8Array, start: number, end: number): string;
  utf8Write(this: Uint8Array, text: string, start: number): number;
};

/** Returns how many bytes it wrote. `target` has room for three to a character. */
export function writeUtf8(target: Uint8Array, text: string, start: number): number {
  return utf8Write.call(target, text, start);
}

/**
 * Short strings are mostly keys and ids, which recur. The last one seen for each hash is used again,
 * and is known by its bytes, as four words.
 */
const RECENT = 8192;
const RECENT_BYTES = 16;
const recentStrings = new Array<string>(RECENT).fill('');
const recentWords = new Int32Array(4 * RECENT);
const recentLengths = new Uint8Array(RECENT);

export function readUtf8(source: Uint8Array, start: number, length: number): string {
  if (length > RECENT_BYTES) return decode(source, start, length);
  const a = wordAt(source, start, length);
  const b = wordAt(source, start + 4, length - 4);
  const c = wordAt(source, start + 8, length - 8);
  const d = wordAt(source, start + 12, length - 12);
  const slot = mix(mix(mix(mix(length, a), b), c), d) & (RECENT - 1);
  const words = recentWords;
  const at = 4 * slot;
  const same = words[at] === a && words[at + 1] === b && words[at + 2] === c && words[at + 3] === d;
  if (same && recentLengths[slot] === length) return recentStrings[slot]!;
  words[at] = a;
  words[at + 1] = b;
  words[at + 2] = c;
  words[at + 3] = d;
  recentLengths[slot] = length;
  return (recentStrings[slot] = decode(source, start, length));
}

/** Up to four of the `left` bytes from `at` on. */
export function wordAt(source: Uint8Array, at: number, left: number): number {
  if (left <= 0) return 0;
  let word = source[at]!;
  if (left > 1) word |= source[at + 1]! << 8;
  if (left > 2) word |= source[at + 2]! << 16;
  if (left > 3) word |= source[at + 3]! << 24;
  return word;
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 16);
}

const staging = Buffer.allocUnsafeSlow(ON_HEAP_BYTES);

function decode(source: Uint8Array, start: number, length: number): string {
  if (source.length > ON_HEAP_BYTES) return utf8Slice.call(source, start, start + length);
  // For native code to read a small array, V8 must first move it off its heap, which is slow.
  for (let i = 0; i < length; i++) staging[i] = source[start + i]!;
  return utf8Slice.call(staging, 0, length);
}
