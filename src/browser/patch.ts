/** The changes between two values. Applying them leaves the old value alone, and shares its unchanged parts. */
import { toTaggedJson } from '../mapping/tagged-json.js';

export type Patch =
  | [kind: 'set', value: unknown]
  | [kind: 'append', text: string]
  // For an array or a Set.
  | [kind: 'list', steps: Step[]]
  // For an object or a Map. `keys` is null if they are as before. A value goes by its new place.
  | [kind: 'table', keys: Step[] | null, values: [place: number, patch: Patch][]];

/** Copies so many old elements, or makes one element out of an old one, which need not exist. */
export type Step = [from: number, countOrPatch: number | Patch];

export type Table = Map<unknown, unknown> | Record<string, unknown>;

export const isObject = (value: unknown): value is object =>
  typeof value === 'object' && value !== null;

export const keysOf = (table: Table): unknown[] =>
  table instanceof Map ? [...table.keys()] : Object.keys(table);

export const valuesOf = (table: Table): unknown[] =>
  table instanceof Map ? [...table.values()] : Object.values(table);

/** The place of the old value for a key. A key that is an object has no identity on the wire. */
export function placesOf(oldKeys: unknown[]): (key: unknown, place: number) => number {
  let places: Map<unknown, number> | undefined;
  return (key, place) => {
    if (isObject(key) || key === oldKeys[place]) return place;
    return (places ??= new Map(oldKeys.map((one, i) => [one, i]))).get(key) ?? Infinity;
  };
}

/** The result is frozen. */
export function applyPatch(old: unknown, patch: Patch): unknown {
  if (patch[0] === 'set') return freeze(patch[1]);
  if (patch[0] === 'append') return (old as string) + patch[1];
  if (patch[0] === 'list') {
    const list = applySteps([...(old as unknown[])], patch[1]);
    return seal(old instanceof Set ? new Set(list) : list);
  }
  const oldKeys = keysOf(old as Table);
  const oldValues = valuesOf(old as Table);
  const placeOf = placesOf(oldKeys);
  const keys = patch[1] ? applySteps(oldKeys, patch[1]) : oldKeys;
  const entries = keys.map((key, i): [string, unknown] => [
    key as string,
    oldValues[placeOf(key, i)],
  ]);
  for (const [i, change] of patch[2]) entries[i]![1] = applyPatch(entries[i]![1], change);
  return seal(old instanceof Map ? new Map(entries) : Object.fromEntries(entries));
}

function applySteps(old: unknown[], steps: Step[]): unknown[] {
  return steps.flatMap(([from, how]) =>
    typeof how === 'number' ? old.slice(from, from + how) : [applyPatch(old[from], how)],
  );
}

function freeze(root: unknown): unknown {
  const pending = [root];
  for (const value of pending) {
    if (!isObject(value) || Object.isFrozen(value) || ArrayBuffer.isView(value)) continue;
    seal(value);
    if (value instanceof Map || value instanceof Set) value.forEach((v, k) => pending.push(k, v));
    else for (const item of Object.values(value)) pending.push(item);
  }
  return root;
}

function seal(value: object): object {
  if (value instanceof Map || value instanceof Set) {
    for (const method of ['set', 'add', 'delete', 'clear'])
      if (method in value) Object.defineProperty(value, method, { value: refuseWrite });
  }
  return Object.freeze(value);
}

function refuseWrite(): never {
  throw new TypeError('A mirror is read-only. Call a handler to change its state.');
}

/** Tells accidental differences apart: two 32-bit hashes of the value's JSON. */
export function digestOf(value: unknown): string {
  const text = JSON.stringify(toTaggedJson(value)) ?? '';
  let [low, high] = [0x811c9dc5, text.length];
  for (let i = 0; i < text.length; i++) {
    low = Math.imul(low ^ text.charCodeAt(i), 0xcc9e2d51);
    low ^= low >>> 15;
    high = Math.imul((high << 5) | (high >>> 27), 0x9e3779b1) ^ low;
  }
  return `${low >>> 0}.${high >>> 0}`;
}
