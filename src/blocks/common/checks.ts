import { inspect } from 'node:util';
import { DarxError, encodeValue } from '../../api.js';
import { BLOCK_LIMITS } from './limits.js';

/** A value as an error message shows it. */
export function show(value: unknown): string {
  if (typeof value !== 'string') return inspect(value, { depth: 0, maxArrayLength: 3 });
  return JSON.stringify(value.length > 60 ? `${value.slice(0, 60)}…` : value);
}

export function check(condition: unknown, message: () => string): asserts condition {
  if (!condition) throw new DarxError('INVALID_ARGUMENT', message());
}

/** A misspelt option would otherwise be ignored without a word. */
export function checkOptions(options: unknown, known: readonly string[]): void {
  check(
    typeof options === 'object' && options !== null,
    () =>
      `Cannot use ${show(options)} as options. Pass an object with some of ${known.join(', ')}.`,
  );
  const wrong = Object.keys(options).find((key) => !known.includes(key));
  check(wrong === undefined, () => `There is no option ${show(wrong)}. Use ${known.join(', ')}.`);
}

export function checkKey(key: unknown, what = 'key'): asserts key is string {
  check(
    typeof key === 'string' && key.length <= BLOCK_LIMITS.keyLength,
    () =>
      `Cannot use ${show(key)} as a ${what}. Pass a string of at most ${BLOCK_LIMITS.keyLength} characters.`,
  );
}

export function checkName(name: unknown, what: string): asserts name is string {
  check(
    typeof name === 'string' && name !== '' && Buffer.byteLength(name) <= BLOCK_LIMITS.nameBytes,
    () =>
      `Cannot use ${show(name)} as the name of a ${what}. Pass a string of 1 to ${BLOCK_LIMITS.nameBytes} bytes.`,
  );
}

export function checkTimeout(ms: unknown, option: string): asserts ms is number {
  check(
    typeof ms === 'number' && ms >= 0,
    () => `Cannot use ${show(ms)} as ${option}. Pass milliseconds from 0 to Infinity.`,
  );
}

/** Keeps a direct call to a block's agent from storing what its members could not read. */
export function checkEncoded(value: unknown): asserts value is Uint8Array {
  check(
    value instanceof Uint8Array,
    () => `Cannot store ${show(value)}: it is not encoded. Write through darx/blocks.`,
  );
}

export function checkSize(bytes: number, what: string): void {
  if (bytes <= BLOCK_LIMITS.valueBytes) return;
  throw new DarxError(
    'TOO_LARGE',
    `Cannot write ${what}: ${bytes} bytes is over the limit of ${BLOCK_LIMITS.valueBytes}. Split it, or keep it elsewhere and write a reference.`,
    { outcome: 'not-handled' },
  );
}

export function checkCount(count: number, what: string): void {
  if (count <= BLOCK_LIMITS.writeItems) return;
  throw new DarxError(
    'LIMIT_EXCEEDED',
    `Cannot write ${count} ${what} at once: the limit is ${BLOCK_LIMITS.writeItems}. Split the write.`,
    { outcome: 'not-handled' },
  );
}

/** Blocks hold values as bytes, so that each reader gets a copy and each size is known. */
export function encode(value: unknown, what: string): Uint8Array {
  const bytes = encodeValue(value, what);
  checkSize(bytes.length, what);
  return bytes;
}
