/** Conversions between plain values and the contents of nodes. */
import { Tag, type Kind } from '../../base/codec/format.js';
import {
  fieldOf,
  fieldStep,
  keysOf,
  kindOf,
  Refusal,
  setField,
} from '../../base/codec/replicable.js';
import {
  bytesOf,
  elementTypeOf,
  typedArrayFrom,
  type TypedArray,
} from '../../base/codec/typed-arrays.js';
import { MISSING, nodeOf, NONE, StateNode, type Contents, type Slot } from './node.js';

/** A hole takes as much room as an element, so one write may only make so many. */
export const MAX_HOLES = 4_000_000;

export function tooSparse(): Refusal {
  const reason = `the array would have more than ${MAX_HOLES} holes. Use a Map.`;
  return new Refusal('TOO_LARGE', reason);
}

/** The contents of a value that is not tracked, with views left as they are. Throws a `Refusal`. */
export function contentsOf(value: object, kind: Kind): Contents {
  // A longer array may be a regular expression's match, and its keys are too slow to list.
  if (kind === Tag.map || kind === Tag.set || (Array.isArray(value) && value.length === 0))
    refuseProperties(value);
  switch (kind) {
    case Tag.object:
    case Tag.bareObject:
      return fieldsOf(value);
    case Tag.array:
      return { keys: NONE, values: elementsOf(value as unknown[]) };
    case Tag.map: {
      const map = value as Map<unknown, unknown>;
      return { keys: [...map.keys()], values: [...map.values()] };
    }
    case Tag.set:
      return { keys: [...(value as Set<unknown>)], values: NONE };
    case Tag.date:
      return { keys: NONE, values: [(value as Date).getTime()] };
    case Tag.bytes:
      return { keys: NONE, values: [value] };
  }
}

/** For `map[key] = value`, which makes no element. */
function refuseProperties(collection: object): void {
  const [key] = Object.keys(collection);
  if (key === undefined) return;
  const reason = 'an array, a Map or a Set holds only its elements. Use its methods, or an object.';
  const refusal = new Refusal('NOT_REPLICABLE', reason);
  refusal.path.push(fieldStep(key));
  throw refusal;
}

function fieldsOf(object: object): Contents {
  const keys = keysOf(object);
  const values = keys.map((key) => {
    try {
      return fieldOf(object, key);
    } catch (error) {
      if (error instanceof Refusal) error.path.push(fieldStep(key));
      throw error;
    }
  });
  return { keys, values };
}

function elementsOf(array: unknown[]): Slot[] {
  const slots: Slot[] = [];
  let holes = 0;
  for (let index = 0; index < array.length; index++) {
    const element = array[index];
    const isHole = element === undefined && !(index in array);
    if (isHole && ++holes > MAX_HOLES) throw tooSparse();
    slots.push(isHole ? MISSING : element);
  }
  return slots;
}

/**
 * A plain deep copy of any part of an agent's state, or of a mirror's, with its aliases and cycles.
 * It also takes a value that only points into state. What is not replicable is not copied but kept.
 *
 * @example
 * ```ts
 * worker.postMessage(snapshot(this.state.orders));
 * ```
 */
export function snapshot<Value>(value: Value): Value {
  return plainCopy(value, 'drafted') as Value;
}

/** A plain copy of a slot, with its aliases and cycles. Objects below `levels` are left empty. */
export function plainCopy(root: Slot, of: 'committed' | 'drafted', levels = Infinity): unknown {
  const copies = new Map<object, object>();
  const top = root instanceof StateNode ? root : nodeOf(root);
  // Within committed contents, a node with one reference is met once, unless the walk began there.
  const counted = top?.live && (of === 'committed' || !top.heap.dirty);
  let pending: [shell: object, contents: Contents][] = [];
  const copy = (slot: Slot): unknown => {
    if (typeof slot !== 'object' || slot === null) return slot;
    const source = slot instanceof StateNode ? slot : (nodeOf(slot) ?? slot);
    const once = counted && source !== top && (source as StateNode).references === 1;
    let shell = once ? undefined : copies.get(source);
    if (shell) return shell;
    const [kind, contents] =
      source instanceof StateNode ? [source.kind, source[of]()] : look(source);
    if (!kind || !contents) return slot;
    shell = shellOf(kind, contents);
    if (!once) copies.set(source, shell);
    if (kind !== Tag.date && kind !== Tag.bytes) pending.push([shell, contents]);
    return shell;
  };
  const result = copy(root);
  for (let level = 0; level < levels && pending.length > 0; level++) {
    const shells = pending;
    pending = [];
    for (const [shell, contents] of shells) fill(shell, contents, copy);
  }
  return result;
}

/** Nothing, if the value is not replicable. */
export function look(value: object): [Kind, Contents] | [] {
  try {
    const kind = kindOf(value);
    if (kind !== Tag.bytes) return [kind, contentsOf(value, kind)];
    const array = value as TypedArray;
    return [kind, { keys: NONE, values: [typedArrayFrom(elementTypeOf(array), bytesOf(array))] }];
  } catch (error) {
    if (error instanceof Refusal) return [];
    throw error;
  }
}

/** A copy that lacks everything that could lead back to it. */
function shellOf(kind: Kind, { values }: Contents): object {
  switch (kind) {
    case Tag.object:
      return {};
    case Tag.bareObject:
      return Object.create(null);
    case Tag.array:
      return [];
    case Tag.map:
      return new Map();
    case Tag.set:
      return new Set();
    case Tag.date:
      return new Date(values[0] as number);
    case Tag.bytes:
      return values[0] as TypedArray;
  }
}

function fill(shell: object, { keys, values }: Contents, copy: (slot: Slot) => unknown): void {
  if (Array.isArray(shell)) {
    shell.length = values.length;
    values.forEach((slot, index) => {
      if (slot !== MISSING) shell[index] = copy(slot);
    });
    return;
  }
  keys.forEach((key, position) => {
    if (shell instanceof Set) shell.add(copy(key));
    else if (shell instanceof Map) shell.set(copy(key), copy(values[position]));
    else setField(shell as Record<string, unknown>, key as string, copy(values[position]));
  });
}
