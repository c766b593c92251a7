/**
 * Plain MessagePack, for darx's own structures. Users' values go through codec.ts, and reach this
 * layer as bytes.
 *
 * Messages and entries are arrays of numbers, short strings and bytes. msgpackr finds the writer
 * for bytes by a search, which made packing a quarter of a message's cost, so those few kinds are
 * written here. It writes all else, and reads everything.
 */
import { Packr } from 'msgpackr';

const OPTIONS = { useRecords: false, variableMapSize: true, structuredClone: false };
const packr = new Packr(OPTIONS);
const copier = new Packr({ ...OPTIONS, copyBuffers: true });

/** An event or a reply that is kept for long would keep the whole frame that it came in. */
const LARGEST_SHARED_BYTES = 16 * 1024;
const SCRATCH_BYTES = 256 * 1024;
/** Up to here a loop beats a call into the runtime. */
const LOOP_BYTES = 24;

const usual = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
const usualView = new DataView(usual.buffer);
let scratch = usual;
let view = usualView;
let end = 0;

export function pack(value: unknown): Uint8Array {
  end = 0;
  write(value);
  if (scratch !== usual) {
    const large = scratch.subarray(0, end);
    [scratch, view] = [usual, usualView];
    return large;
  }
  const result = Buffer.allocUnsafe(end);
  if (end > 4 * LOOP_BYTES) scratch.copy(result, 0, 0, end);
  else for (let i = 0; i < end; i++) result[i] = scratch[i]!;
  return result;
}

/** Bytes in the result may point into `bytes`. */
export function unpack<T>(bytes: Uint8Array): T {
  const { buffer, byteOffset, length } = bytes;
  // The pieces of a Buffer would be Buffers, which cost twice as much to make.
  const plain = bytes instanceof Buffer ? new Uint8Array(buffer, byteOffset, length) : bytes;
  return (buffer.byteLength > LARGEST_SHARED_BYTES ? copier : packr).unpack(plain) as T;
}

function write(value: unknown): void {
  reserve(40);
  if (typeof value === 'number') writeNumber(value);
  else if (value === null) scratch[end++] = 0xc0;
  else if (typeof value === 'boolean') scratch[end++] = value ? 0xc3 : 0xc2;
  else if (Array.isArray(value)) {
    if (value.length < 16) scratch[end++] = 0x90 | value.length;
    else writeSized(0xdd, value.length);
    for (let i = 0; i < value.length; i++) write(value[i]);
  } else if (value instanceof Uint8Array) {
    if (value.length > 0xff) writeSized(0xc6, value.length);
    else {
      scratch[end++] = 0xc4;
      scratch[end++] = value.length;
    }
    append(value);
  } else if (typeof value !== 'string' || !writeShortAscii(value)) append(packr.pack(value));
}

function writeNumber(value: number): void {
  if (value >>> 0 !== value) {
    scratch[end] = 0xcb;
    view.setFloat64(end + 1, value);
    end += 9;
  } else if (value < 0x80) scratch[end++] = value;
  else writeSized(0xce, value);
}

function writeSized(tag: number, size: number): void {
  scratch[end] = tag;
  view.setUint32(end + 1, size);
  end += 5;
}

function writeShortAscii(text: string): boolean {
  if (text.length > 31) return false;
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code > 0x7f) return false;
    scratch[end + 1 + i] = code;
  }
  scratch[end] = 0xa0 | text.length;
  end += 1 + text.length;
  return true;
}

function append(bytes: Uint8Array): void {
  const { length } = bytes;
  reserve(length);
  if (length > LOOP_BYTES) scratch.set(bytes, end);
  else for (let i = 0; i < length; i++) scratch[end + i] = bytes[i]!;
  end += length;
}

function reserve(size: number): void {
  if (end + size <= scratch.length) return;
  const larger = Buffer.allocUnsafeSlow(Math.ceil(1.5 * end) + size + 1024);
  scratch.copy(larger, 0, 0, end);
  scratch = larger;
  view = new DataView(larger.buffer);
}
