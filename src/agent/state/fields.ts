/**
 * The committed contents of a small object, as properties. V8 then stores the keys once for all
 * rows of one shape, and finds them by its caches.
 */
import { toIndex } from '../../base/codec/replicable.js';
import { MISSING, type Slot } from './node.js';

export type Fields = Record<string, Slot>;

const MOST_FIELDS = 16;

/** V8 makes a hash table of an object that has no prototype at all. */
const NOTHING: object = Object.create(null);

export function noFields(): Fields {
  return Object.create(NOTHING);
}

/** The field's value, or MISSING. */
export function fieldAt(fields: Fields, key: Slot): Slot {
  const value = fields[key as string];
  return value !== undefined || (key as string) in fields ? value : MISSING;
}

/** A key that looks like an index would not keep its place. */
export function hasRoomFor(fields: Fields, key: Slot): boolean {
  if (typeof key !== 'string' || toIndex(key) >= 0) return false;
  return Object.keys(fields).length < MOST_FIELDS;
}
