/**
 * Views of Maps and Sets. They are true ones, since libraries such as lodash ask `util.types` and
 * copy any other object as an empty one. But they hold no data: each method is written anew.
 */
import { Tag } from '../../base/codec/format.js';
import { Refusal } from '../../base/codec/replicable.js';
import { iteratorPrototype } from './array-passes.js';
import { MISSING, NODE, nodeOf, toValue, type Slot } from './node.js';
import type { TableNode } from './table-node.js';
import { Survey } from './survey.js';
import { makeInspectable, unsupported, type Key } from './view.js';

type Method = (node: TableNode, first: unknown, second: unknown) => unknown;

const keys = (node: TableNode) => iterate(node, toValue);
const values = (node: TableNode) => iterate(node, (key) => valueAt(node, key));
const entries = (node: TableNode) => iterate(node, (key) => [toValue(key), valueAt(node, key)]);

const shared: Record<Key, Method> = {
  keys,
  values,
  entries,
  has: (node, key) => node.get(node.heap.toSlot(key)) !== MISSING,
  delete: (node, key) => node.delete(node.heap.toSlot(key)),
  clear: (node) => node.clear(),
  forEach(node, visit, self) {
    const { view } = node;
    for (const key of node.keys()) {
      Reflect.apply(visit as () => void, self, [valueAt(node, key), toValue(key), view]);
    }
  },
};

/** The one true entry of each view, so that `structuredClone` fails and does not return an empty one. */
const UNCLONABLE = Symbol('Use snapshot() from darx: tracked state');

class MapView extends Map<unknown, unknown> {
  readonly #node: TableNode;

  constructor(node: TableNode) {
    super();
    this.#node = node;
    Map.prototype.set.call(this, UNCLONABLE, undefined);
  }

  get [NODE](): TableNode | undefined {
    return #node in this ? this.#node : undefined;
  }
}

class SetView extends Set<unknown> {
  readonly #node: TableNode;

  constructor(node: TableNode) {
    super();
    this.#node = node;
    Set.prototype.add.call(this, UNCLONABLE);
  }

  get [NODE](): TableNode | undefined {
    return #node in this ? this.#node : undefined;
  }
}

equip(MapView.prototype, Map.prototype, {
  ...shared,
  [Symbol.iterator]: entries,
  get: (node, key) => toValue(node.get(node.heap.toSlot(key))),
  set: put,
  getOrInsert: (node, key, value) => upsert(node, key, () => value),
  getOrInsertComputed: (node, key, compute) => upsert(node, key, compute as () => unknown),
});

equip(SetView.prototype, Set.prototype, {
  ...shared,
  [Symbol.iterator]: keys,
  add: (node, member) => put(node, member, undefined),
  ...onCopy('union', 'intersection', 'difference', 'symmetricDifference'),
  ...onCopy('isSubsetOf', 'isSupersetOf', 'isDisjointFrom'),
});

/** Nothing tells a node that its Map or Set is frozen, so the first read in each turn looks. */
export class CollectionViews {
  private view: object | undefined;
  private era = -1;

  constructor(private readonly node: TableNode) {}

  get current(): object {
    const { node, view } = this;
    if (view && this.era === node.heap.era) return view;
    this.era = node.heap.era;
    if (node.heap.writable && !node.heap.shared) (node.heap.collections ??= []).push(this);
    if (view && Object.isExtensible(view)) return view;
    return (this.view = node.kind === Tag.map ? new MapView(node) : new SetView(node));
  }

  /** Throws if a method of Map or Set itself has written to the view, which would be lost. */
  refuseBypass(): void {
    const { node, view } = this;
    const native = node.kind === Tag.map ? Map : Set;
    if (!view || Reflect.get(native.prototype, 'size', view) === 1) return;
    this.view = undefined;
    const reason = `a method of ${native.name}.prototype was called on it, past its own. Call its own, or work on a snapshot().`;
    throw new Survey(node.heap, node).errorAt(node, new Refusal('NOT_REPLICABLE', reason));
  }
}

/** Gives the views those methods that this version of Node has. */
function equip(views: object, native: object, all: Record<Key, Method>): void {
  const define = (name: Key, value: unknown) =>
    Object.defineProperty(views, name, { value, writable: true, configurable: true });
  for (const name of Reflect.ownKeys(all).filter((name) => name in native)) {
    const method = all[name]!;
    define(name, function (this: unknown, first: unknown, second: unknown) {
      const node = nodeOf(this) as TableNode | undefined;
      if (node) return method(node, first, second);
      return Reflect.apply(Reflect.get(native, name), this, [first, second]);
    });
  }
  define('constructor', native.constructor);
  Object.defineProperty(views, 'size', {
    get(this: unknown) {
      return (nodeOf(this) as TableNode | undefined)?.size;
    },
  });
  makeInspectable(views);

  // A write to a field that a view lacks goes up its prototypes, and is caught there.
  const set = (_target: object, key: Key, _value: unknown, receiver: unknown): boolean => {
    const node = nodeOf(receiver);
    if (!node || key === Symbol.toStringTag) return false;
    throw unsupported(node, 'a Map or a Set holds only its entries. Use set() or add().', key);
  };
  Object.setPrototypeOf(views, new Proxy(Object.create(native), { set }));
}

function onCopy(...names: string[]): Record<string, Method> {
  const method = (name: string): Method => {
    return (node, other) =>
      Reflect.apply(Reflect.get(Set.prototype, name), new Set(keys(node)), [other]);
  };
  return Object.fromEntries(names.map((name) => [name, method(name)]));
}

function put(node: TableNode, key: unknown, value: unknown): object {
  node.set(node.heap.toSlot(key), node.heap.toSlot(value));
  return node.view;
}

function upsert(node: TableNode, key: unknown, compute: (key: unknown) => unknown): unknown {
  const slot = node.heap.toSlot(key);
  if (node.get(slot) === MISSING) put(node, key, compute(key));
  return toValue(node.get(slot));
}

function valueAt(node: TableNode, key: Slot): unknown {
  return toValue(node.kind === Tag.set ? key : node.get(key));
}

const MAP_ITERATOR = iteratorPrototype('Map');
const SET_ITERATOR = iteratorPrototype('Set');

/** Unlike a generator, and like a Map's own iterator, it goes on after a loop breaks. */
function iterate(node: TableNode, select: (key: Slot) => unknown): IterableIterator<unknown> {
  const source = node.keys();
  const iterator = Object.create(node.kind === Tag.map ? MAP_ITERATOR : SET_ITERATOR);
  iterator.next = () => {
    const step = source.next();
    return step.done ? step : { value: select(step.value), done: false };
  };
  return iterator;
}
