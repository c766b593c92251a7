/**
 * Finds the patch from one value to another. Lists are matched by content, so an element that has only
 * moved is not sent again. A frozen pair is compared once, however many pages show it.
 */
import { isDeepStrictEqual } from 'node:util';
import {
  isObject,
  keysOf,
  placesOf,
  valuesOf,
  type Patch,
  type Step,
  type Table,
} from '../browser/patch.js';
import { isPlain, toTaggedJson } from '../mapping/tagged-json.js';

/** Only a value that contains itself, or that shares objects over and over, gets past these. */
const MOST_DEPTH = 500;
const MOST_VISITS = 20_000_000;
const TANGLED = Symbol('tangled');
/** The search for moved elements makes so many comparisons for each element. */
const SEARCH_EFFORT = 4;
const SHORTEST_APPENDED_TO = 16;

/** By the old value and the new. Both are weak, or one state would keep all others alive. */
const known = new WeakMap<object, WeakMap<object, Patch | undefined>>();
/** The patches in `known`, with their JSON once it has been written. */
const texts = new WeakMap<Patch, string | undefined>();
let visits = 0;

/** `undefined` if the two are alike. */
export function diff(old: unknown, next: unknown): Patch | undefined {
  visits = 0;
  try {
    return change(old, next, 0);
  } catch (error) {
    if (error !== TANGLED) throw error;
    // Even an empty change would tell a page that something hidden has changed.
    return isDeepStrictEqual(old, next) ? undefined : ['set', next];
  }
}

/** The patch in tagged JSON. A part that many pages share is written once. */
export function patchToJson(patch: Patch): string {
  let text = texts.get(patch);
  if (text !== undefined) return text;
  const list = (steps: Step[]): string =>
    `[${steps.map(([at, how]) => `[${at},${typeof how === 'number' ? how : patchToJson(how)}]`)}]`;
  if (patch[0] === 'list') text = `["list",${list(patch[1])}]`;
  else if (patch[0] === 'table') text = `["table",${patch[1] && list(patch[1])},${list(patch[2])}]`;
  else text = JSON.stringify(toTaggedJson(patch, 'what view returns'));
  if (texts.has(patch)) texts.set(patch, text);
  return text;
}

/** An instance of a class is a leaf, so that it is written whole, and refused then. */
function kindOf(value: unknown) {
  if (!isObject(value)) return 'leaf';
  if (Array.isArray(value)) return 'array';
  if (isPlain(value)) return 'object';
  return value instanceof Set ? 'set' : value instanceof Map ? 'map' : 'leaf';
}

function visit(depth: number): void {
  if (depth > MOST_DEPTH || ++visits > MOST_VISITS) throw TANGLED;
}

function same(a: unknown, b: unknown, depth: number): boolean {
  if (Object.is(a, b)) return true;
  if (!isObject(a) || !isObject(b)) return false;
  const kind = kindOf(a);
  if (kind !== kindOf(b)) return false;
  if (a instanceof Date) return b instanceof Date && Object.is(+a, +b);
  if (kind === 'leaf') return isDeepStrictEqual(a, b);
  visit(depth);
  if (kind === 'array' || kind === 'set') return sameLists(listOf(a), listOf(b), depth);
  return (
    sameLists(valuesOf(a as Table), valuesOf(b as Table), depth) &&
    sameLists(keysOf(a as Table), keysOf(b as Table), depth)
  );
}

function sameLists(a: unknown[], b: unknown[], depth: number): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (!same(a[i], b[i], depth + 1)) return false;
  return true;
}

function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [...(value as Set<unknown>)];
}

function change(old: unknown, next: unknown, depth: number): Patch | undefined {
  if (Object.is(old, next)) return undefined;
  if (typeof old === 'string' && typeof next === 'string') {
    const grown = old.length >= SHORTEST_APPENDED_TO && next.startsWith(old);
    return grown ? ['append', next.slice(old.length)] : ['set', next];
  }
  const kind = kindOf(next);
  if (kind === 'leaf' || kind !== kindOf(old))
    return same(old, next, depth) ? undefined : ['set', next];
  const memo = known.get(old as object);
  if (memo?.has(next as object)) return memo.get(next as object);
  visit(depth);
  let patch: Patch | undefined;
  if (kind === 'array' || kind === 'set') {
    const steps = stepsBetween(listOf(old), listOf(next), depth);
    patch = steps && ['list', steps];
  } else patch = tableChange(old as Table, next as Table, depth);
  if (Object.isFrozen(old) && Object.isFrozen(next)) {
    known.set(old as object, (memo ?? new WeakMap()).set(next as object, patch));
    if (patch) texts.set(patch, undefined);
  }
  return patch;
}

function tableChange(old: Table, next: Table, depth: number): Patch | undefined {
  const [oldKeys, oldValues, keys] = [keysOf(old), valuesOf(old), keysOf(next)];
  const placeOf = placesOf(oldKeys);
  const values: [number, Patch][] = [];
  valuesOf(next).forEach((value, i) => {
    const patch = change(oldValues[placeOf(keys[i], i)], value, depth + 1);
    if (patch) values.push([i, patch]);
  });
  const steps = stepsBetween(oldKeys, keys, depth);
  return steps || values.length > 0 ? ['table', steps ?? null, values] : undefined;
}

function stepsBetween(old: unknown[], next: unknown[], depth: number): Step[] | undefined {
  const steps: Step[] = [];
  let effort = SEARCH_EFFORT * (old.length + next.length);
  let expected = 0;
  // An object that is copied twice would be one element of a Set, or one key of a Map.
  const taken: boolean[] = [];
  const fits = (place: number, element: unknown): boolean =>
    !taken[place] && same(old[place], element, depth + 1);
  const search = (element: unknown): number => {
    for (let ahead = 1; ahead <= old.length && effort-- > 0; ahead++) {
      const place = (expected + ahead) % old.length;
      if (fits(place, element)) return place;
    }
    return -1;
  };
  for (let i = 0; i < next.length; i++) {
    const element = next[i];
    const inPlace = expected < old.length && fits(expected, element);
    // What is added at the end is the commonest change, and is not worth a search.
    const added = expected >= old.length && i === next.length - 1;
    const from = inPlace ? expected : added ? -1 : search(element);
    const last = steps.at(-1);
    if (from < 0) {
      const patch = change(old[expected], element, depth + 1) ?? ['set', element];
      steps.push([expected++, patch]);
      continue;
    }
    if (typeof last?.[1] === 'number' && last[0] + last[1] === from) last[1]++;
    else steps.push([from, 1]);
    taken[from] = true;
    expected = from + 1;
  }
  const whole = steps.length === 0 || (steps[0]![0] === 0 && steps[0]![1] === next.length);
  return whole && old.length === next.length ? undefined : steps;
}
