import { invariant } from '../base/assert.js';
import { DarxError } from '../base/errors.js';

/**
 * Rows in the order of `compareKeys`, read on demand. A key is well-formed text of up to 1,000 bytes
 * of UTF-8. A read sees all earlier writes, synced or not, and its result stays valid; the caller
 * must not change it. A read that meets a damaged row calls `onDamage` and throws STORAGE_DAMAGED.
 */
export interface Table {
  get(key: string): Uint8Array | undefined;
  /** The store may keep `value`, so the caller must not change it. */
  put(key: string, value: Uint8Array): void;
  remove(key: string): void;
  /** Up to `limit` rows with from <= key < to, in order. */
  range(from: string, to: string, limit: number): [key: string, value: Uint8Array][];
}

const KEY_BYTES = 1000;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** Greater than every key. */
export const AFTER_ALL_KEYS = '\u{10ffff}'.repeat(KEY_BYTES / 4 + 1);

export function checkTableName(name: string): void {
  invariant(/^[^\0\x80-\uffff]{0,255}$/.test(name), 'the name of a table is short ASCII');
}

export function isKey(key: string): boolean {
  const fits = key.length * 3 <= KEY_BYTES || Buffer.byteLength(key) <= KEY_BYTES;
  return fits && !LONE_SURROGATE.test(key);
}

export function checkKey(key: string): void {
  invariant(isKey(key), 'the key of a row is well-formed text of up to 1,000 bytes');
}

export function tableDamaged(table: string, place: string): DarxError {
  return new DarxError(
    'STORAGE_DAMAGED',
    `The table "${table}" in ${place} is damaged. Its replicant must be built anew from the others.`,
  );
}
