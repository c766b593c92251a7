import { DarxError } from './errors.js';

/** States what the code relies on. A failure is a bug in darx. */
export function invariant(condition: unknown, what: string): asserts condition {
  if (!condition) throw new DarxError('INTERNAL', `Broken invariant: ${what}.`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function hasCode(error: unknown, ...codes: DarxError['code'][]): error is DarxError {
  return error instanceof DarxError && codes.includes(error.code);
}
