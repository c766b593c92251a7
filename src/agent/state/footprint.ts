/**
 * How much heap a value, a turn's changes or a batch of a snapshot will take once it is built. One
 * byte may become two hundred, so it is the tags that count and not the length. The formats share
 * their tags, and a flat pass reads them all. It builds nothing, and stops at what it cannot read.
 */
import { isAscii } from 'node:buffer';
import { INLINE_RANGE, Tag, type Kind } from '../../base/codec/format.js';
import { Op } from './format.js';

/** Measured, for a 64-bit V8. An object's is that of an empty one, with its place in a list. */
const SLOT_BYTES = 12;
const BOX_BYTES = 24;
const PLAIN_BYTES = [64, 200, 56, 200, 168, 112, 208, 208];
const NODE_BYTES = [160, 160, 150, 210, 210, 130, 320];
/** What an element of a Map, a Set or a large object takes besides its slots. */
const ENTRY_BYTES = 48;
/** With more fields, an object is a hash table. */
const FEW_FIELDS = 16;
/** V8 allocates a gap up to this long in an array. */
const LONGEST_GAP = 1024;

/** Decoding shares short strings that recur, as the keys of rows do. */
const SHARED_CHARACTERS = 16;
const SHARED_FROM_BYTES = 4096;

/** The `nextId` for a snapshot, in which any object may be new. */
export const ALL_NEW = -1;

export function nodeBytes(kind: Kind): number {
  return NODE_BYTES[kind - Tag.object]!;
}

/** What a place in a node takes, without any node that it leads to. */
export function slotBytes(slot: unknown): number {
  return typeof slot === 'string' ? SLOT_BYTES + BOX_BYTES + slot.length : SLOT_BYTES;
}

/**
 * @param nextId Objects of a state below this id exist already.
 * @param nested Whether byte arrays hold values that will be decoded too, as those in an error do.
 */
export function footprint(bytes: Uint8Array, nextId = 0, nested = false): number {
  const seen = bytes.length >= SHARED_FROM_BYTES ? new Int32Array(256) : undefined;
  let total = 0;
  let at = 0;
  /** What each further slot of the selected object takes, and how many it has had. */
  let extra = 0;
  let slots = 0;
  const uint = (): number => {
    let value = 0;
    for (let scale = 1; at < bytes.length && scale <= 2 ** 49; scale *= 0x80) {
      const byte = bytes[at++]!;
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) break;
    }
    return value;
  };
  /** A false count is for the decoder to refuse. */
  const count = (): number => Math.min(uint(), bytes.length - at);

  while (at < bytes.length) {
    const tag = bytes[at++]!;
    total += ++slots > 2 * FEW_FIELDS ? SLOT_BYTES + extra : SLOT_BYTES;
    if (tag < Tag.shortAscii) continue;
    if (tag < Tag.shortAscii + INLINE_RANGE) {
      const length = tag - Tag.shortAscii;
      if (!seen || length > SHARED_CHARACTERS || isNew(seen, bytes, at, length))
        total += BOX_BYTES + length;
      at += length;
    } else if (tag >= Op.select && tag < Op.remove) {
      uint();
      slots = 0;
      extra = tag - Op.select + Tag.object === Tag.array ? 0 : ENTRY_BYTES / 2;
    } else if (tag >= Op.reference && tag < Op.hole) {
      const id = uint();
      if (id < nextId) continue;
      if (nextId !== ALL_NEW) nextId = id + 1;
      total += NODE_BYTES[tag - Op.reference] ?? 0;
    } else {
      if (tag >= Tag.object && tag <= Tag.typedArray) total += PLAIN_BYTES[tag - Tag.object]!;
      switch (tag) {
        case Tag.positive:
        case Tag.negative:
          if (uint() >= 2 ** 31) total += BOX_BYTES;
          break;
        case Tag.float:
          at += 8;
          total += BOX_BYTES;
          break;
        case Tag.utf8:
        case Tag.utf16:
        case Tag.positiveBigint:
        case Tag.negativeBigint: {
          const length = count();
          // One wide character makes all of a string's take two bytes.
          const wide = tag === Tag.utf8 && !isAscii(bytes.subarray(at, at + length));
          total += BOX_BYTES + (wide ? 2 * length : length);
          at += length;
          break;
        }
        case Tag.object:
        case Tag.bareObject:
        case Tag.map:
        case Tag.set: {
          const size = count();
          if (size > FEW_FIELDS || tag !== Tag.object) total += size * ENTRY_BYTES;
          break;
        }
        case Tag.array:
          // It is filled by appending, which starts with room for 17.
          if (uint() > 0) total += 17 * 8;
          break;
        case Tag.holes:
          total += SLOT_BYTES * Math.min(uint(), LONGEST_GAP);
          break;
        case Tag.bytes:
        case Tag.typedArray:
        case Op.overwrite: {
          if (tag !== Tag.bytes) uint();
          const length = count();
          // The elements lie outside the heap.
          if (nested) total += footprint(bytes.subarray(at, at + length));
          at += length;
          break;
        }
        case Op.splice:
          uint();
          uint();
          uint();
          break;
        case Tag.alias:
        case Op.assign:
          uint();
      }
    }
  }
  return total;
}

function isNew(seen: Int32Array, bytes: Uint8Array, start: number, length: number): boolean {
  let hash = length + 1;
  for (let at = start; at < start + length; at++) hash = Math.imul(hash ^ bytes[at]!, 0x01000193);
  const place = hash >>> 24;
  if (seen[place] === hash) return false;
  seen[place] = hash;
  return true;
}
