import { wordAt } from './bytes.js';

/** A 53-bit hash that tells accidental differences apart. It is stored, so it must never change. */
export function digest(bytes: Uint8Array, seed = 0): number {
  let low = 0x811c9dc5 ^ seed;
  let high = 0x2545f491 ^ bytes.length;
  for (let at = 0; at < bytes.length; at += 4) {
    low = Math.imul(low ^ wordAt(bytes, at, bytes.length - at), 0xcc9e2d51);
    low ^= low >>> 15;
    high = Math.imul((high << 5) | (high >>> 27), 0x9e3779b1) ^ low;
  }
  return (Math.imul(high ^ (high >>> 15), 0x85ebca6b) >>> 11) * 2 ** 32 + (low >>> 0);
}
