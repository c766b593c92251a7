/**
 * The state holds copies of the constructor's `state`, and of each object that a turn puts in it. So a
 * write to such an original, through a field like `#items = this.state.items`, would be lost. No trap
 * can catch that write, and a private field cannot be seen, so originals are compared after each turn.
 */
import { Tag } from '../../base/codec/format.js';
import { kindOf } from '../../base/codec/replicable.js';
import type { Arrival, Changes } from './changes.js';
import { nodeOf, StateNode, wasReadBack } from './node.js';

/** What each turn may spend on the initial state. Objects and arrays past this many values are frozen instead. */
const WATCHED_VALUES = 256;
/** What it may spend on what turns have put in. That is enough for a first test to show the mistake. */
const RECENT_VALUES = 48;
/** A watched object keeps all that it leads to alive, so those of larger changes are let go. */
const LARGEST_WATCHED_BYTES = 16 * 1024;
/** The agent's own objects give only a warning, for which a busy instance does not go on paying. */
const TURNS_WITH_OWN = 1000;

interface Original {
  readonly object: object;
  readonly values: unknown[];
  /** That of its copy. */
  readonly id: number;
}

/** The latest objects that turns have put in the state. */
export class RecentOriginals {
  /** Those that the agent may have got from `this.state`, and those that it knows to be its own. */
  private readonly lists = { read: [] as Original[], own: [] as Original[] };
  private turns = 0;

  add({ bytes, arrivals = [] }: Changes): void {
    const { read, own } = this.lists;
    const list = arrivals.some(({ slot }) => wasReadBack(slot)) ? read : own;
    if (list === own && ++this.turns > TURNS_WITH_OWN) return void (own.length = 0);
    if (bytes.length > LARGEST_WATCHED_BYTES) return;
    let room = RECENT_VALUES;
    for (const { slot, id } of arrivals) {
      if (slot instanceof StateNode) continue;
      const values = valuesOf(slot as object);
      if (values.length >= room) continue;
      room -= values.length + 1;
      list.push({ object: slot as object, values: Array.from(values), id });
    }
    let kept = list.length;
    for (room = RECENT_VALUES; kept > 0 && (room -= list[kept - 1]!.values.length + 1) >= 0;)
      kept--;
    list.splice(0, kept);
  }

  /** Forgets those that have changed between turns: a module's variable is not only this agent's. */
  forgetShared(): void {
    takeChanged(this.lists.read);
  }

  /** Which kind has changed although the state still has its copy, and does not get a new one now. */
  findLostWrite(arrivals: readonly Arrival[], isLive: (id: number) => boolean) {
    const isLost = ({ object, id }: Original): boolean =>
      isLive(id) && !arrivals.some(({ slot }) => slot === object);
    if (takeChanged(this.lists.read)?.some(isLost)) return 'read';
    return takeChanged(this.lists.own)?.some(isLost) ? 'own' : undefined;
  }
}

function takeChanged(list: Original[]): Original[] | undefined {
  let changed: Original[] | undefined;
  for (let at = list.length - 1; at >= 0; at--) {
    const { object, values } = list[at]!;
    if (!isSame(values, valuesOf(object))) (changed ??= []).push(...list.splice(at, 1));
  }
  return changed;
}

/** The value that a constructor gave `state`. */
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
