import { randomBytes } from 'node:crypto';

/** Returns a number in [0, 1). */
export type Random = () => number;

/** A repeatable generator (sfc32) whose 128 bits of state are drawn from `seed`. */
export function seededRandom(seed: string | number): Random {
  const text = String(seed);
  let [a, b, c, d] = [0x9e3779b9, 0x243f6a88, 0xb7e15162, 1];
  const next = (): number => {
    const sum = (((a + b) | 0) + d) | 0;
    d = (d + 1) | 0;
    a = b ^ (b >>> 9);
    b = (c + (c << 3)) | 0;
    c = (((c << 21) | (c >>> 11)) + sum) | 0;
    return sum >>> 0;
  };
  for (let i = 0; i < text.length; i++) {
    a ^= text.charCodeAt(i);
    next();
    next();
  }
  for (let i = 0; i < 12; i++) next();
  return () => (next() * 2 ** 21 + (next() >>> 11)) / 2 ** 53;
}

/** A generator that no other process shares, even one whose Math.random is seeded or stubbed. */
export function systemRandom(): Random {
  return seededRandom(randomBytes(32).toString('hex'));
}

const DIGITS = '0123456789abcdefghijklmnopqrstuv';

/** Letters and digits, 5 bits to each. */
export function randomId(random: Random, length = 16): string {
  const codes = new Array<number>(length);
  for (let i = 0; i < length; i++) codes[i] = DIGITS.charCodeAt(Math.floor(random() * 32));
  return String.fromCharCode(...codes);
}

export function randomUuid(random: Random): string {
  return 'xxxxxxxx-xxxx-4xxx-yxxx-xxxxxxxxxxxx'.replace(/[xy]/g, (place) =>
    Math.floor(place === 'x' ? random() * 16 : 8 + random() * 4).toString(16),
  );
}
