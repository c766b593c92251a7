import { createHash, timingSafeEqual } from 'node:crypto';

/** Compares digests, so that the time it takes tells neither a token's content nor its length. */
export function sameToken(a: string, b: string): boolean {
  return timingSafeEqual(digest(a), digest(b));
}

function digest(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}
