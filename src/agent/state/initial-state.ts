/**
 * The value that a constructor gave `state`. The state is a copy of it, or has long moved on, so a
 * write to it through a field such as `#items = this.state.items` would be lost. No trap can catch
 * that write, and a private field cannot be seen, so the value is compared after each turn.
 */
import { Tag } from '../../base/codec/format.js';
import { kindOf } from '../../base/codec/replicable.js';
import { nodeOf } from './node.js';

/** What each turn may spend on it. Objects and arrays past this many values are frozen instead. */
const WATCHED_VALUES = 256;

export class InitialState {
  private readonly watched: [object: object, values: unknown[]][] = [];
  /** The Maps and Sets past those that are compared, if their methods have written since the last look. */
  private written: Set<object> | undefined;

  constructor(state: unknown) {
    let room = WATCHED_VALUES;
    for (const object of objectsIn(state)) {
      const values = valuesOf(object);
      if (values.length < room) {
        room -= values.length + 1;
        this.watched.push([object, Array.from(values)]);
      } else if (object instanceof Map || object instanceof Set) this.noteWritesTo(object);
      else if (!ArrayBuffer.isView(object)) Object.freeze(object);
    }
  }

  /** The objects that have changed since the last look, if any have. */
  takeChanged(): object[] | undefined {
    let changed = this.written && [...this.written];
    this.written = undefined;
    for (const entry of this.watched) {
      const [object, before] = entry;
      const values = valuesOf(object);
      if (isSame(before, values)) continue;
      entry[1] = Array.from(values);
      (changed ??= []).push(object);
    }
    return changed;
  }

  /** To freeze a Map or a Set would not stop its methods. */
  private noteWritesTo(collection: object): void {
    for (const name of ['set', 'add', 'delete', 'clear']) {
      const method: (() => unknown) | undefined = Object.getPrototypeOf(collection)[name];
      if (!method) continue;
      const value = (...args: unknown[]): unknown => {
        (this.written ??= new Set()).add(collection);
        return Reflect.apply(method, collection, args);
      };
      Reflect.defineProperty(collection, name, { value, writable: true, configurable: true });
    }
  }
}

/** The replicable objects that a value is made of. */
export function objectsIn(root: unknown): Set<object> {
  const objects = new Set<object>();
  const meet = (value: unknown): void => {
    if (typeof value === 'object' && value && !nodeOf(value) && kindOrNone(value))
      objects.add(value);
  };
  meet(root);
  for (const object of objects) {
    if (object instanceof Map) {
      for (const key of object.keys()) meet(key);
      for (const value of object.values()) meet(value);
    } else if (!ArrayBuffer.isView(object)) (valuesOf(object) as unknown[]).forEach(meet);
  }
  return objects;
}

/** A state has fields only if it is a plain object. */
export function hasFields(state: unknown): state is Record<string, unknown> {
  const kind = typeof state === 'object' && state && kindOrNone(state);
  return kind === Tag.object || kind === Tag.bareObject;
}

function kindOrNone(value: object): number | undefined {
  try {
    return kindOf(value);
  } catch {
    return undefined;
  }
}

function valuesOf(object: object): ArrayLike<unknown> {
  if (Array.isArray(object) || ArrayBuffer.isView(object)) return object as ArrayLike<unknown>;
  if (object instanceof Map) return [...object.keys(), ...object.values()];
  if (object instanceof Set) return [...object];
  return object instanceof Date ? [object.getTime()] : Object.values(object);
}

function isSame(a: unknown[], b: ArrayLike<unknown>): boolean {
  if (a.length !== b.length) return false;
  for (let at = 0; at < a.length; at++) if (!Object.is(a[at], b[at])) return false;
  return true;
}
