import { Buffer } from 'node:buffer';
import { prefixCopier, writeUtf8 } from '../bytes.js';
import { msgpackr } from './fallback.js';

const SCRATCH_BYTES = 256 * 1024;
/** Up to this length, a loop in JavaScript is faster than a call into native code. */
const LOOP_BYTES = 12;
/** Holds a tag and a number, or a tag and a short string. */
const ITEM_BYTES = 40;

const usual = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
const usualDataView = new DataView(usual.buffer);
const copyPrefix = prefixCopier(usual);
let scratch = usual;
let dataView = usualDataView;
let end = 0;

export function pack(value: unknown): Uint8Array {
  end = 0;
  write(value);
  if (scratch !== usual) {
    const large = scratch.subarray(0, end);
    [scratch, dataView] = [usual, usualDataView];
    return large;
  }
  return copyPrefix(end);
}

function write(value: unknown): void {
  reserve(ITEM_BYTES);
  if (typeof value === 'number') writeNumber(value);
  else if (typeof value === 'string') writeString(value);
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
  } else if (value === undefined) append(UNDEFINED);
  else if (Object.getPrototypeOf(value) === Object.prototype) writeObject(value);
  else append(msgpackr().pack(value));
}

/** Written as the MessagePack extension that msgpackr uses for this value. */
const UNDEFINED = Uint8Array.of(0xd4, 0, 0);

function writeObject(object: object): void {
  const keys = Object.keys(object);
  if (keys.length < 16) scratch[end++] = 0x80 | keys.length;
  else writeSized(0xdf, keys.length);
  for (const key of keys) {
    write(key);
    write((object as Record<string, unknown>)[key]);
  }
}

function writeNumber(value: number): void {
  if (value >>> 0 !== value) {
    scratch[end] = 0xcb;
    dataView.setFloat64(end + 1, value);
    end += 9;
  } else if (value < 0x80) scratch[end++] = value;
  else writeSized(0xce, value);
}

function writeSized(tag: number, size: number): void {
  scratch[end] = tag;
  dataView.setUint32(end + 1, size);
  end += 5;
}

function writeString(text: string): void {
  if (text.length < 32 && writeShortAscii(text)) return;
  reserve(5 + 3 * text.length);
  const size = writeUtf8(scratch, text, end + 5);
  writeSized(0xdb, size);
  end += size;
}

function writeShortAscii(text: string): boolean {
  const out = scratch;
  const start = end + 1;
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code > 0x7f) return false;
    out[start + i] = code;
  }
  out[end] = 0xa0 | text.length;
  end = start + text.length;
  return true;
}

function append(bytes: Uint8Array): void {
  const { length } = bytes;
  reserve(length);
  const out = scratch;
  const start = end;
  if (length > LOOP_BYTES) out.set(bytes, start);
  else for (let i = 0; i < length; i++) out[start + i] = bytes[i]!;
  end += length;
}

function reserve(size: number): void {
  if (end + size <= scratch.length) return;
  const larger = Buffer.allocUnsafeSlow(Math.ceil(1.5 * end) + size + 1024);
  scratch.copy(larger, 0, 0, end);
  scratch = larger;
  dataView = new DataView(larger.buffer);
}
