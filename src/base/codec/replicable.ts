/** Which values can be replicated, and what to say about those that cannot. */
import { DarxError } from '../errors.js';
import { FIXED_LIMITS } from '../limits.js';
import { Tag, type Kind } from './format.js';
import { TYPED_ARRAY_NAMES } from './typed-arrays.js';

/** Why a value is refused. Whoever knows where the value is turns this into a DarxError. */
export class Refusal {
  constructor(
    readonly code: 'NOT_REPLICABLE' | 'TOO_DEEP' | 'TOO_LARGE',
    readonly reason: string,
    /** The steps to the value, such as `.orders` and `[3]`, as far as they are known. */
    readonly path: string[] = [],
  ) {}

  toError(subject: string): DarxError {
    return new DarxError(this.code, `Cannot ${subject}: ${this.reason}`);
  }
}

const BUILT_IN = new Map<string, Kind>([
  ['Object', Tag.object],
  ['Array', Tag.array],
  ['Map', Tag.map],
  ['Set', Tag.set],
  ['Date', Tag.date],
  ...TYPED_ARRAY_NAMES.map((name): [string, Kind] => [name, Tag.bytes]),
]);

/** The kind of a value that is not a replicable primitive. Throws a `Refusal` if it has none. */
export function kindOf(value: unknown): Kind {
  if (typeof value !== 'object') throw notReplicable(value);
  const prototype: object | null = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) return Tag.object;
  if (prototype === Array.prototype) return Tag.array;
  if (prototype === null) return Tag.bareObject;
  if (prototype === Map.prototype) return Tag.map;
  if (prototype === Set.prototype) return Tag.set;
  if (prototype === Date.prototype) return Tag.date;
  if (prototype === Uint8Array.prototype || prototype === Buffer.prototype) return Tag.bytes;

  // The other typed arrays, and values of another realm, as test runners such as Jest make them.
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  const kind = typeof type === 'function' && BUILT_IN.get(type.name);
  if (kind && Function.prototype.toString.call(type).endsWith('[native code] }')) return kind;
  throw notReplicable(value);
}

/** The keys of a plain object. Throws a `Refusal` for a symbol. */
export function keysOf(object: object): string[] {
  for (const symbol of Object.getOwnPropertySymbols(object)) {
    if (Object.prototype.propertyIsEnumerable.call(object, symbol)) throw symbolKey(symbol);
  }
  return Object.keys(object);
}

/** Reads a field without running a getter. Throws a `Refusal` for one. */
export function fieldOf(object: object, key: string): unknown {
  const field = Object.getOwnPropertyDescriptor(object, key);
  if (field && (field.get ?? field.set)) throw accessor();
  return field?.value;
}

/** Sets a field of a new plain object, to which `__proto__` is a key like any other. */
export function setField(object: Record<string, unknown>, key: string, value: unknown): void {
  if (key !== '__proto__') object[key] = value;
  else Object.defineProperty(object, key, dataField(value));
}

export function dataField(value: unknown): PropertyDescriptor {
  return { value, writable: true, enumerable: true, configurable: true };
}

/** The array index that a property key stands for, or -1. */
export function toIndex(key: string | symbol): number {
  if (typeof key !== 'string') return -1;
  let index = 0;
  for (let at = 0; at < key.length; at++) {
    const digit = key.charCodeAt(at) - 0x30;
    if (digit < 0 || digit > 9 || (at > 0 && index === 0)) return -1;
    index = index * 10 + digit;
  }
  return key.length > 0 && index < 2 ** 32 - 1 ? index : -1;
}

export function accessor(): Refusal {
  return new Refusal('NOT_REPLICABLE', 'a getter or setter is not replicable. Use its value.');
}

export function symbolKey(key: symbol): Refusal {
  const reason = 'a symbol is not a replicable key. Use a string.';
  return new Refusal('NOT_REPLICABLE', reason, [`[${String(key)}]`]);
}

export function tooDeep(): Refusal {
  return new Refusal(
    'TOO_DEEP',
    `it is nested more than ${FIXED_LIMITS.nesting} levels deep. ` +
      'Flatten it, for example into an array or a Map by id.',
  );
}

function notReplicable(value: unknown): Refusal {
  const reason = `${typeNameOf(value)} is not a replicable type. ${wayOut(value)}`;
  return new Refusal('NOT_REPLICABLE', reason);
}

function typeNameOf(value: unknown): string {
  if (typeof value !== 'object') return `a ${typeof value}`;
  const name: unknown = Object.getPrototypeOf(value).constructor?.name;
  const named = typeof name === 'string' && name !== '' && name !== 'Object';
  return named ? name : 'an object with a prototype of its own';
}

function wayOut(value: unknown): string {
  if (typeof value === 'function') return 'Use data that says what to do, such as a name.';
  if (typeof value === 'symbol') return 'Use a string.';
  if (value instanceof Promise) return 'Await it, and use its result.';
  if (value instanceof Error) return 'Use its message, or a plain object with its fields.';
  if (value instanceof RegExp || value instanceof URL) return 'Use it as a string.';
  if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) {
    return 'Use a typed array, such as a Uint8Array.';
  }
  if (value instanceof Date || /^Moment$|Date|Dayjs|Instant/.test(typeNameOf(value))) {
    return 'Use a Date or a number.';
  }
  return 'Use a plain object, an array, a Map, a Set, a Date or a typed array.';
}

/** The step of a path that leads to a field. */
export function fieldStep(key: string): string {
  return /^[A-Za-z_$][\w$]{0,63}$/.test(key) ? `.${key}` : `[${showKey(key)}]`;
}

/** The step to the nth key of a Map, or the nth member of a Set. */
export function keyStep(position: number): string {
  return `.keys()[${position}]`;
}

/** The step to a value of a Map. */
export function valueStep(key: unknown): string {
  return `.get(${showKey(key)})`;
}

function showKey(key: unknown): string {
  if (typeof key === 'string')
    return JSON.stringify(key.length > 64 ? `${key.slice(0, 64)}…` : key);
  return Object(key) === key ? '…' : String(key);
}

/** A path as text, without the middle of a long one. */
export function showPath(steps: string[]): string {
  if (steps.length <= 16) return steps.join('');
  return `${steps.slice(0, 8).join('')}…${steps.slice(-4).join('')}`;
}
