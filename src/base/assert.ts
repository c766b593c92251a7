import { inspect, types } from 'node:util';
import { DarxError } from './errors.js';

/** States what the code relies on. A failure is a bug in darx. */
export function invariant(condition: unknown, what: string): asserts condition {
  if (!condition) throw new DarxError('INTERNAL', `Broken invariant: ${what}.`);
}

/** Also one of another realm, as Node's own errors are under Jest. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/** Anything can be thrown, even what has no `toString`. */
export function messageOf(error: unknown): string {
  if (isError(error)) return error.message;
  return typeof error === 'string' ? error : inspect(error, { breakLength: Infinity });
}

export function hasCode(error: unknown, ...codes: DarxError['code'][]): error is DarxError {
  return error instanceof DarxError && codes.includes(error.code);
}
