/**
 * Values in JSON, as docs/http.md promises them.
 *
 * What JSON can say, it says plainly, so that most callers never notice this format. All else is
 * `{ "$darx": tag, "value": … }`. JSON is a tree: an object that occurs twice is written twice, and
 * one that contains itself is written as the number of steps up to it.
 */
import { typedArrayOf, type TypedArray } from '../base/codec/typed-arrays.js';
import { DarxError, type ErrorCode } from '../base/errors.js';

const JSON_LIMITS = {
  /** How deep a value may nest in JSON. */
  nesting: 1000,
  /** What a reply may gain by spelling out shared objects: values, with text at 16 bytes each. */
  repeatedValues: 1_000_000,
} as const;

const TAG = '$darx';

/** Every tag, and what its `value` must be. */
const TAGS = {
  Map: 'an array of [key, value] pairs',
  Set: 'an array',
  Date: 'a time such as "2030-01-31T12:00:00.000Z", or null',
  BigInt: 'a string of decimal digits',
  Bytes: 'a string of base64',
  TypedArray: 'a type and elements that fit it, such as ["Float32Array", [0.5, 1]]',
  Number: '"NaN", "Infinity", "-Infinity" or "-0"',
  Undefined: 'absent',
  Object: 'an object',
  Cycle: 'the number of steps up to an enclosing value, from 1',
};

const tagged = (tag: keyof typeof TAGS, value?: unknown) => ({ [TAG]: tag, value });

/** Whether its fields are all that there is to an object, in whichever realm it was made. */
export function isPlain(value: object): boolean {
  const prototype: object | null = Object.getPrototypeOf(value);
  return !prototype || !Object.getPrototypeOf(prototype);
}

/**
 * Returns what `JSON.stringify` can write. Fails with `UNSUPPORTED` if the tree would be vast.
 * `what` names a value that has not come from an agent, and so may hold what is not replicable.
 */
export function toTaggedJson(root: unknown, what?: string): unknown {
  const refuse = (code: ErrorCode, why: string) =>
    new DarxError(code, `Cannot send ${what}: ${why}`, { outcome: 'not-handled' });
  const depthOf = new Map<object, number>();
  const written = new Set<object>();
  let repeatedValues = 0;

  function write(value: unknown, repeated: boolean): unknown {
    // A few shared objects can stand for a tree of any size.
    if (repeated) repeatedValues += 1 + lengthOf(value) / 16;
    if (repeatedValues > JSON_LIMITS.repeatedValues || depthOf.size > JSON_LIMITS.nesting) {
      if (what) throw refuse('TOO_DEEP', 'it nests too deep, or shares too many objects.');
      throw new DarxError(
        'UNSUPPORTED',
        'The message was handled, but its reply shares so many objects that it cannot be written as JSON. Return ids in place of the shared objects.',
      );
    }
    const unfit = what && unfitTypeOf(value);
    if (unfit)
      throw refuse(
        'NOT_REPLICABLE',
        `${unfit} is not a replicable type. Use plain data or a Uint8Array.`,
      );
    if (value === undefined) return tagged('Undefined');
    if (typeof value === 'bigint') return tagged('BigInt', String(value));
    if (Object.is(value, -0)) return tagged('Number', '-0');
    if (typeof value === 'number' && !Number.isFinite(value)) return tagged('Number', `${value}`);
    if (typeof value !== 'object' || value === null) return value;
    if (value instanceof Date) return tagged('Date', value.toJSON());

    const depth = depthOf.get(value);
    if (depth !== undefined) return tagged('Cycle', depthOf.size - depth);
    const again = written.has(value);
    if (again && !repeated) return write(value, true);
    written.add(value);
    depthOf.set(value, depthOf.size);
    const json = writeContents(value, (item) => write(item, repeated));
    depthOf.delete(value);
    return json;
  }

  return write(root, false);
}

/** The name of the value's type, if JSON would lose its contents. */
function unfitTypeOf(value: unknown): string | undefined {
  if (typeof value === 'function' || typeof value === 'symbol') return `a ${typeof value}`;
  if (typeof value !== 'object' || value === null || isPlain(value)) return undefined;
  if (Array.isArray(value) || (ArrayBuffer.isView(value) && 'length' in value)) return undefined;
  if (value instanceof Map || value instanceof Set || value instanceof Date) return undefined;
  return value.constructor?.name || 'an instance of a class';
}

function lengthOf(value: unknown): number {
  if (typeof value === 'string') return value.length;
  return ArrayBuffer.isView(value) ? value.byteLength : 0;
}

function writeContents(value: object, write: (item: unknown) => unknown): unknown {
  if (value instanceof Uint8Array) return tagged('Bytes', toBase64(value));
  if (ArrayBuffer.isView(value)) {
    const array = value as TypedArray;
    return tagged('TypedArray', [
      array[Symbol.toStringTag],
      Array.from<unknown, unknown>(array, write),
    ]);
  }
  if (Array.isArray(value)) return Array.from(value, write);
  if (value instanceof Set) return tagged('Set', Array.from(value, write));
  if (value instanceof Map) {
    const pairs = Array.from(value, (pair) => pair.map(write));
    return tagged('Map', pairs);
  }
  const fields = Object.fromEntries(Object.entries(value).map((pair) => pair.map(write)));
  return Object.hasOwn(value, TAG) ? tagged('Object', fields) : fields;
}

/** Reads what `JSON.parse` returned. An error starts its path with `where`. */
export function fromTaggedJson(root: unknown, where: string): unknown {
  const enclosing: object[] = [];

  function fill<T extends object>(container: T, withContents: (container: T) => void): T {
    if (enclosing.push(container) > JSON_LIMITS.nesting) {
      throw new DarxError('TOO_DEEP', `${where} nests too deep. Flatten it.`);
    }
    withContents(container);
    enclosing.pop();
    return container;
  }

  function readFields(json: object, path: string): object {
    return fill({}, (object) => {
      for (const [key, item] of Object.entries(json)) {
        // Defined and not assigned, so that "__proto__" is only data.
        const value = read(item, `${path}.${key}`);
        const property = { value, writable: true, enumerable: true, configurable: true };
        Object.defineProperty(object, key, property);
      }
    });
  }

  function read(json: unknown, path: string): unknown {
    if (typeof json !== 'object' || json === null) return json;
    if (Array.isArray(json)) {
      return fill<unknown[]>([], (array) =>
        json.forEach((item, i) => array.push(read(item, `${path}[${i}]`))),
      );
    }
    if (!Object.hasOwn(json, TAG)) return readFields(json, path);

    const { [TAG]: tag, value, ...rest } = json as Record<string, unknown>;
    const refuse = (reason: string) =>
      new DarxError('INVALID_ARGUMENT', `Cannot read ${path}: ${reason}`);
    if (typeof tag !== 'string' || !Object.hasOwn(TAGS, tag)) {
      throw refuse(`"${TAG}" must be one of ${Object.keys(TAGS).join(', ')}.`);
    }
    if (Object.keys(rest).length > 0) throw refuse(`only "value" may stand beside "${TAG}".`);
    if (tag === 'Undefined' && value === undefined) return undefined;
    const result = readScalar(tag, value) ?? readContainer(tag, value, path);
    if (result !== undefined) return result;
    throw refuse(`the "value" of ${tag} must be ${TAGS[tag as keyof typeof TAGS]}.`);
  }

  function readContainer(tag: string, value: unknown, path: string): object | undefined {
    if (tag === 'Cycle' && typeof value === 'number') return enclosing[enclosing.length - value];
    if (typeof value !== 'object' || value === null) return undefined;
    if (!Array.isArray(value)) return tag === 'Object' ? readFields(value, path) : undefined;
    if (tag === 'TypedArray' && value.length === 2 && Array.isArray(value[1])) {
      return typedArrayOf(
        typeof value[0] === 'string' ? value[0] : '',
        read(value[1], `${path}[1]`) as unknown[],
      );
    }
    if (tag === 'Set') {
      return fill(new Set(), (set) =>
        value.forEach((item, i) => set.add(read(item, `${path}[${i}]`))),
      );
    }
    if (tag === 'Map' && value.every((pair) => Array.isArray(pair) && pair.length === 2)) {
      return fill(new Map(), (map) =>
        value.forEach(([key, item], i) =>
          map.set(read(key, `${path}[${i}][0]`), read(item, `${path}[${i}][1]`)),
        ),
      );
    }
    return undefined;
  }

  return read(root, where);
}

/** `undefined` if the value does not fit the tag. Node's own parsers would guess instead. */
function readScalar(tag: string, value: unknown): unknown {
  if (tag === 'Date' && value === null) return new Date(NaN);
  if (typeof value !== 'string') return undefined;
  if (tag === 'Number' && /^(NaN|-?Infinity|-0)$/.test(value)) return Number(value);
  if (tag === 'BigInt' && /^-?\d+$/.test(value)) return BigInt(value);
  if (tag === 'Date') return readDate(value);
  return tag === 'Bytes' ? fromBase64(value) : undefined;
}

/** Browsers load this file too, so it uses no Buffer. */
function toBase64(bytes: Uint8Array): string {
  let binary = '';
  for (let at = 0; at < bytes.length; at += 8192)
    binary += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + 8192));
  return btoa(binary);
}

function fromBase64(text: string): Uint8Array | undefined {
  let binary: string;
  try {
    binary = atob(text);
  } catch {
    return undefined;
  }
  if (btoa(binary) !== text) return undefined;
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}

function readDate(text: string): Date | undefined {
  const day = /^((?:\d{4}|[+-]\d{6})-\d\d-\d\d)T\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/.exec(
    text,
  );
  // JavaScript would take February 30 for a day in March.
  const exists = day && new Date(`${day[1]}T00:00:00Z`).toJSON()?.startsWith(day[1]!);
  return exists && !Number.isNaN(Date.parse(text)) ? new Date(text) : undefined;
}
