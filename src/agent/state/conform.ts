import { setField } from '../../base/codec/replicable.js';
import { bytesOf, elementTypeOf, type TypedArray } from '../../base/codec/typed-arrays.js';

type Fields = Record<string, unknown>;

/**
 * Writes to `current` until it equals the plain value `wanted`, and returns it, or what is to stand in
 * its place. An object stays where one of its kind is wanted, so variables that hold it stay good.
 */
export function conform(current: unknown, wanted: unknown): unknown {
  const targets = new Map<object, object>();
  const taken = new Set<unknown>();
  const place = (old: unknown, value: unknown): unknown => {
    if (typeof value !== 'object' || value === null) return value;
    if (!targets.has(value)) {
      targets.set(value, !taken.has(old) && canHold(old, value) ? old : value);
      taken.add(targets.get(value));
    }
    return targets.get(value);
  };
  const result = place(current, wanted);
  // The Map grows as it is read, so no state is too deep.
  for (const [value, target] of targets) fill(target, value, place);
  return result;
}

function canHold(old: unknown, value: object): old is object {
  if (typeof old !== 'object' || old === null || !Object.isExtensible(old)) return false;
  if (value instanceof Date) return old instanceof Date;
  if (value instanceof Map) return old instanceof Map;
  if (value instanceof Set) return old instanceof Set;
  if (ArrayBuffer.isView(value)) {
    const same = ArrayBuffer.isView(old) && old.byteLength === value.byteLength;
    return same && elementTypeOf(old as TypedArray) === elementTypeOf(value as TypedArray);
  }
  return Object.getPrototypeOf(old) === Object.getPrototypeOf(value);
}

/** `target` may be `value` itself. */
function fill(target: object, value: object, place: (old: unknown, value: unknown) => unknown) {
  if (value instanceof Date) (target as Date).setTime(value.getTime());
  else if (ArrayBuffer.isView(value))
    bytesOf(target as TypedArray).set(bytesOf(value as TypedArray));
  else if (value instanceof Set) {
    const set = target as Set<unknown>;
    const old = [...set];
    const members = [...value].map((member, i) => place(old[i], member));
    if (isSame(old, members)) return;
    set.clear();
    for (const member of members) set.add(member);
  } else if (value instanceof Map) {
    const map = target as Map<unknown, unknown>;
    const old = [...map.keys()];
    const keys = [...value.keys()].map((key, i) => place(old[i], key));
    const values = [...value.values()].map((one, i) => place(map.get(keys[i]), one));
    if (!isSame(old, keys)) map.clear();
    keys.forEach((key, i) => map.set(key, values[i]));
  } else {
    const fields = target as Fields;
    const old = Object.keys(fields);
    const keys = Object.keys(value);
    const own = (key: string): unknown => (Object.hasOwn(fields, key) ? fields[key] : undefined);
    const values = keys.map((key) => place(own(key), (value as Fields)[key]));
    if (!isSame(old, keys)) for (const key of old) delete fields[key];
    if (Array.isArray(value)) fields.length = value.length;
    keys.forEach((key, i) => setField(fields, key, values[i]));
  }
}

function isSame(a: unknown[], b: unknown[]): boolean {
  return a.length === b.length && a.every((one, i) => Object.is(one, b[i]));
}
