/** Whatever a handler or an effect throws, as a `Thrown` in the format of values. */
import { inspect, types } from 'node:util';
import { DarxError } from '../errors.js';
import { decodeValue } from './decode-value.js';
import { encodeValue } from './encode-value.js';
import { malformed } from './reader.js';

type Thrown = Uint8Array | ThrownError;

interface ThrownError {
  /** The nearest of `CLASSES`. */
  type: string;
  name: string;
  message: string;
  stack: string | undefined;
  /** Each value is an error, a list of errors, or an encoded value. */
  fields: [key: string, value: Thrown | Thrown[], enumerable: boolean][];
}

const CLASSES = new Map<string, { prototype: Error }>(
  Object.entries({
    DarxError,
    AggregateError,
    EvalError,
    RangeError,
    ReferenceError,
    SyntaxError,
    TypeError,
    URIError,
    Error,
  }),
);

/** Causes and other errors within one error; more are left out. */
const MAX_ERRORS = 32;

/**
 * Encodes an error with its name, message, stack, cause and those own fields that are replicable,
 * or any other thrown value. What cannot be encoded becomes an Error that describes it. Never throws.
 */
export function encodeError(thrown: unknown): Uint8Array {
  const described =
    attempt(() => describe(thrown, [], { left: MAX_ERRORS })) ??
    standIn(attempt(() => inspect(thrown, { depth: 1, breakLength: Infinity })) ?? 'a value');
  return encodeValue(described, 'an error');
}

/**
 * What `encodeError` encoded. An error of a user's class keeps its name and fields, and is an
 * instance of the built-in class that it extends.
 *
 * @throws DarxError PROTOCOL if the bytes are not an encoded error.
 */
export function decodeError(bytes: Uint8Array): unknown {
  return revive(decodeValue(bytes));
}

function attempt<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

function standIn(shown: string): ThrownError {
  const message = `Something that is neither an Error nor replicable was thrown: ${shown}`;
  return { type: 'Error', name: 'Error', message, stack: undefined, fields: [] };
}

/** Throws if `thrown` has to be left out. */
function describe(thrown: unknown, outer: Error[], budget: { left: number }): Thrown {
  if (!isError(thrown)) return encodeValue(thrown, 'a thrown value');
  if (outer.includes(thrown) || budget.left-- <= 0) throw new RangeError('Too many errors.');
  const chain = [...outer, thrown];
  const fields: ThrownError['fields'] = [];
  for (const key of Object.getOwnPropertyNames(thrown)) {
    if (key === 'name' || key === 'message' || key === 'stack') continue;
    const value = attempt(() => {
      const field: unknown = Reflect.get(thrown, key);
      if (!Array.isArray(field) || !field.some(isError)) return describe(field, chain, budget);
      return field.flatMap((each) => attempt(() => describe(each, chain, budget)) ?? []);
    });
    if (value) fields.push([key, value, Object.prototype.propertyIsEnumerable.call(thrown, key)]);
  }
  return {
    type: typeOf(thrown),
    name: attempt(() => String(thrown.name)) ?? 'Error',
    message: attempt(() => String(thrown.message)) ?? '',
    stack: attempt(() => (typeof thrown.stack === 'string' ? thrown.stack : undefined)),
    fields,
  };
}

function typeOf(error: Error): string {
  for (const [type, { prototype }] of CLASSES) {
    if (Object.prototype.isPrototypeOf.call(prototype, error)) return type;
  }
  return 'Error';
}

function revive(thrown: unknown): unknown {
  if (thrown instanceof Uint8Array) return decodeValue(thrown);
  const { type, name, message, stack, fields } = (thrown ?? {}) as Partial<ThrownError>;
  if (typeof name !== 'string' || typeof message !== 'string' || !Array.isArray(fields)) {
    throw malformed('it is not an error');
  }
  // Aliases could make the description a cycle; each part is good for one use.
  (thrown as Partial<ThrownError>).fields = undefined;

  const error = new Error(message);
  Object.setPrototypeOf(error, (CLASSES.get(type!) ?? Error).prototype);
  if (error.name !== name) define(error, 'name', name, error instanceof DarxError);
  define(error, 'stack', stack ?? `${name}: ${message}`, false);
  for (const field of fields) {
    if (!Array.isArray(field) || typeof field[0] !== 'string')
      throw malformed('a field has no key');
    const [key, value, enumerable] = field;
    define(error, key, Array.isArray(value) ? value.map(revive) : revive(value), enumerable);
  }
  return error;
}

function define(error: Error, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
}
