/** Whatever a handler or an effect throws, as a `Thrown` in the format of values. */
import { inspect } from 'node:util';
import { isError } from '../assert.js';
import { DarxError } from '../errors.js';
import { decodeValue } from './decode-value.js';
import { encodeValue } from './encode-value.js';
import { malformed } from './reader.js';

type Thrown = Uint8Array | ThrownError;

interface ThrownError {
  /** The nearest of `CLASSES`. */
  type: string;
  /** The names under which its classes were declared, the nearest class first. */
  declared?: string[];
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

/** Causes and other errors within one error. More are left out, and counted in `omittedErrors`. */
const MAX_ERRORS = 1000;
const MAX_DEPTH = 32;

/** The prototypes of users' classes that this process knows, by `Type.Class`, and the reverse. */
const declaredPrototypes = new Map<string, object>();
const declaredNames = new WeakMap<object, Set<string>>();

/** From here on, errors of this class keep it in any process that has declared it too. */
export function declareError(owner: string, Class: { name: string; prototype: object }): void {
  const name = `${owner}.${Class.name}`;
  declaredPrototypes.set(name, Class.prototype);
  declaredNames.set(
    Class.prototype,
    (declaredNames.get(Class.prototype) ?? new Set<string>()).add(name),
  );
}

/** The name of the error's class, if encoding loses that class. */
export function lostClassOf(thrown: unknown): string | undefined {
  return attempt(() => {
    if (!(thrown instanceof Error)) return undefined;
    const prototype: object = Object.getPrototypeOf(thrown);
    const kept =
      declaredNames.has(prototype) || CLASSES.get(typeOf(thrown))!.prototype === prototype;
    return kept ? undefined : prototype.constructor.name;
  });
}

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
 * instance of the nearest class that is built in, or in the `static errors` of an agent in use here.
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

function standIn(shown: string): ThrownError {
  const message = `Something that is neither an Error nor replicable was thrown: ${shown}`;
  return { type: 'Error', name: 'Error', message, stack: undefined, fields: [] };
}

/** Throws if `thrown` has to be left out. */
function describe(thrown: unknown, outer: Error[], budget: { left: number }): Thrown {
  if (!isError(thrown)) return encodeValue(thrown, 'a thrown value');
  const chain = [...outer, thrown];
  let omitted = 0;
  const inner = (value: unknown): Thrown | undefined => {
    if (!isError(value)) return attempt(() => describe(value, chain, budget));
    if (chain.includes(value)) return undefined;
    const fits = chain.length < MAX_DEPTH && budget.left-- > 0;
    const described = fits ? attempt(() => describe(value, chain, budget)) : undefined;
    if (!described) omitted++;
    return described;
  };
  const fields: ThrownError['fields'] = [];
  for (const key of Object.getOwnPropertyNames(thrown)) {
    if (key === 'name' || key === 'message' || key === 'stack') continue;
    const value = attempt(() => {
      const field: unknown = Reflect.get(thrown, key);
      if (!Array.isArray(field) || !field.some(isError)) return inner(field);
      return field.flatMap((each) => inner(each) ?? []);
    });
    if (value) fields.push([key, value, Object.prototype.propertyIsEnumerable.call(thrown, key)]);
  }
  if (omitted > 0) {
    const earlier = Number(Reflect.get(thrown, 'omittedErrors')) || 0;
    fields.push(['omittedErrors', encodeValue(earlier + omitted), true]);
  }
  const declared = declaredNamesOf(thrown);
  return {
    type: typeOf(thrown),
    ...(declared.length > 0 && { declared }),
    name: attempt(() => String(thrown.name)) ?? 'Error',
    message: attempt(() => String(thrown.message)) ?? '',
    stack: attempt(() => (typeof thrown.stack === 'string' ? thrown.stack : undefined)),
    fields,
  };
}

function declaredNamesOf(error: Error): string[] {
  const names: string[] = [];
  for (let level = error; (level = Object.getPrototypeOf(level));) {
    names.push(...(declaredNames.get(level) ?? []));
  }
  return names;
}

function typeOf(error: Error): string {
  for (const [type, { prototype }] of CLASSES) {
    if (Object.prototype.isPrototypeOf.call(prototype, error)) return type;
  }
  return 'Error';
}

function revive(thrown: unknown): unknown {
  if (thrown instanceof Uint8Array) return decodeValue(thrown);
  const { type, declared, name, message, stack, fields } = (thrown ?? {}) as Partial<ThrownError>;
  if (typeof name !== 'string' || typeof message !== 'string' || !Array.isArray(fields)) {
    throw malformed('it is not an error');
  }
  // Aliases could make the description a cycle; each part is good for one use.
  (thrown as Partial<ThrownError>).fields = undefined;

  const error = new Error(message);
  const known = [declared].flat().find((one) => declaredPrototypes.has(one!));
  Object.setPrototypeOf(
    error,
    declaredPrototypes.get(known!) ?? (CLASSES.get(type!) ?? Error).prototype,
  );
  // A user's getter may need fields that are not there yet.
  if (attempt(() => error.name) !== name) define(error, 'name', name, error instanceof DarxError);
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
