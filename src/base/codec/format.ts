/**
 * The stored format of a value: one tag byte, then what the tag calls for.
 *
 * It is not MessagePack, because a replicant must get exactly what the leader had, and MessagePack
 * libraries lose -0, holes, lone surrogates, null prototypes and `__proto__` keys. Refusing a value
 * with its path takes a walk of our own in any case.
 *
 * A `uint` is an unsigned LEB128 number. Equal values, built in the same order, give equal bytes.
 * Tags are never reused; those not listed are free for later versions.
 */
export const Tag = {
  /** Up to 0x3f: the integers 0 to 63. */
  smallInteger: 0x00,
  /** Up to 0x7f: a string of 0 to 63 ASCII characters, which follow. */
  shortAscii: 0x40,
  undefined: 0x80,
  null: 0x81,
  false: 0x82,
  true: 0x83,
  /** uint: a safe integer's magnitude. */
  positive: 0x84,
  negative: 0x85,
  /** Eight bytes, IEEE 754, little-endian. Never NaN, whose bits vary. */
  float: 0x86,
  nan: 0x87,
  /** uint byte length, then the text. UTF-16LE is for strings with lone surrogates. */
  utf8: 0x88,
  utf16: 0x89,
  /** uint byte length, then the magnitude, big-endian. */
  positiveBigint: 0x8a,
  negativeBigint: 0x8b,

  /** uint count, then each key and its value. A bare object has no prototype. */
  object: 0x90,
  bareObject: 0x91,
  /** uint length, then the elements. */
  array: 0x92,
  /** uint count, then each key and its value. */
  map: 0x93,
  /** uint count, then the members. */
  set: 0x94,
  /** Its time, as a tagged number. */
  date: 0x95,
  /** uint length, then the bytes. */
  bytes: 0x96,
  /** The element type (see typed-arrays.ts), then as `bytes`, little-endian. Release 1 lacks it. */
  typedArray: 0x97,

  /** uint n: the nth object of this value again, counted from 0 in order of first appearance. */
  alias: 0xa0,
  /** uint n, within an array: n missing elements. */
  holes: 0xa1,
} as const;

/** How many integers and string lengths fit in the tag itself. */
export const INLINE_RANGE = 64;

/** The tag of a replicable object. */
export type Kind = (typeof Tag)[
  'object' | 'bareObject' | 'array' | 'map' | 'set' | 'date' | 'bytes'];

export function isKind(tag: number): tag is Kind {
  return tag >= Tag.object && tag <= Tag.bytes;
}
