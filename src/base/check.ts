/** Checks of what users pass in. Each throws INVALID_ARGUMENT, and returns what it was given. */
import { inspect } from 'node:util';
import { DarxError } from './errors.js';
import { DEFAULT_LIMITS, withDefaults, FIXED_LIMITS, type Limits } from './limits.js';
import { suggest } from './suggest.js';

export function invalid(what: string, wanted: string, value: unknown): DarxError {
  const shown = inspect(value, { depth: 0, maxStringLength: 60, breakLength: Infinity });
  return new DarxError('INVALID_ARGUMENT', `${what} must be ${wanted}, not ${shown}.`);
}

export function checkName(what: string, name: unknown): string {
  const fits =
    typeof name === 'string' &&
    name !== '' &&
    Buffer.byteLength(name) <= FIXED_LIMITS.nameBytes &&
    !/\p{Surrogate}/u.test(name);
  if (!fits) throw invalid(what, `Unicode text of 1 to ${FIXED_LIMITS.nameBytes} bytes`, name);
  return name;
}

export function checkNumber(what: string, value: unknown, least: number, most = Infinity): number {
  if (typeof value === 'number' && Number.isFinite(value) && value >= least && value <= most) {
    return value;
  }
  throw invalid(what, `a number ${range(least, most)}`, value);
}

export function checkCount(what: string, value: unknown, least: number, most = Infinity): number {
  if (Number.isInteger(value) && (value as number) >= least && (value as number) <= most) {
    return value as number;
  }
  throw invalid(what, `a whole number ${range(least, most)}`, value);
}

function range(least: number, most: number): string {
  if (least === -Infinity && most === Infinity) return 'that is finite';
  return most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
}

/** A misspelt option would otherwise be ignored without a word. */
export function checkKeys<T>(what: string, options: T, known: readonly string[]): T {
  if (typeof options !== 'object' || options === null) throw invalid(what, 'an object', options);
  const wrong = Object.keys(options).find((key) => !known.includes(key));
  if (wrong === undefined) return options;
  const hint = suggest(wrong, known) || ` Known: ${known.join(', ')}.`;
  throw new DarxError(
    'INVALID_ARGUMENT',
    `${what} ${what.endsWith('s') ? 'have' : 'has'} no ${JSON.stringify(wrong)}.${hint}`,
  );
}

/** The defaults, with the user's changes. */
export function limitsWith(changes: Partial<Limits> = {}): Limits {
  const limits: Partial<Limits> = {};
  const known = Object.keys(DEFAULT_LIMITS);
  for (const [key, value] of Object.entries(checkKeys('Limits', changes, known))) {
    if (value !== undefined) limits[key as keyof Limits] = checkNumber(`limits.${key}`, value, 1);
  }
  return withDefaults(limits);
}

export function checkSize(what: string, bytes: number, limit: number): void {
  if (bytes <= limit) return;
  throw new DarxError(
    'TOO_LARGE',
    `Cannot take ${what}: ${bytes} bytes is past the limit of ${limit}. Split it into smaller parts.`,
  );
}
