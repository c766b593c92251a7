/** Views of Maps and Sets. Their own methods need internal slots, so each is written anew. */
import { Tag } from '../../base/codec/format.js';
import { MISSING, nodeOf, toValue, type Slot } from './node.js';
import type { TableNode } from './table-node.js';
import { sharedTarget, Traps, type Key } from './view.js';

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
    for (const key of node.keys()) {
      Reflect.apply(visit as () => void, self, [valueAt(node, key), toValue(key), node.view]);
    }
  },
};

const MAP = collection(Map.prototype, {
  ...shared,
  [Symbol.iterator]: entries,
  get: (node, key) => toValue(node.get(node.heap.toSlot(key))),
  set: put,
  getOrInsert: (node, key, value) => upsert(node, key, () => value),
  getOrInsertComputed: (node, key, compute) => upsert(node, key, compute as () => unknown),
});

const SET = collection(Set.prototype, {
  ...shared,
  [Symbol.iterator]: keys,
  add: (node, member) => put(node, member, undefined),
  ...onCopy('union', 'intersection', 'difference', 'symmetricDifference'),
  ...onCopy('isSubsetOf', 'isSupersetOf', 'isDisjointFrom'),
});

export function collectionView(node: TableNode): object {
  return new Proxy(collectionOf(node).target, new CollectionTraps(node));
}

function collectionOf(node: TableNode) {
  return node.kind === Tag.map ? MAP : SET;
}

/** Keeps those methods that this version of Node has. */
function collection(prototype: object, all: Record<Key, Method>) {
  const methods = new Map<Key, unknown>();
  for (const name of Reflect.ownKeys(all).filter((name) => name in prototype)) {
    const method = all[name]!;
    methods.set(name, function (this: unknown, first: unknown, second: unknown) {
      const node = nodeOf(this) as TableNode | undefined;
      if (node) return method(node, first, second);
      return Reflect.apply(Reflect.get(prototype, name), this, [first, second]);
    });
  }
  return { prototype, methods, target: sharedTarget<object>(Object.create(prototype)) };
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

const ITERATOR_PROTOTYPE: object = Object.getPrototypeOf(Object.getPrototypeOf([].values()));

/** Unlike a generator, and like a Map's own iterator, it goes on after a loop breaks. */
function iterate(node: TableNode, select: (key: Slot) => unknown): IterableIterator<unknown> {
  const source = node.keys();
  const iterator = Object.create(ITERATOR_PROTOTYPE);
  iterator.next = () => {
    const step = source.next();
    return step.done ? step : { value: select(step.value), done: false };
  };
  return iterator;
}

class CollectionTraps extends Traps<TableNode> {
  protected read(key: Key, receiver: unknown): unknown {
    if (key === 'size') return this.node.size;
    if (key === '__proto__') return undefined;
    const { methods, prototype } = collectionOf(this.node);
    return methods.get(key) ?? Reflect.get(prototype, key, receiver);
  }

  protected write(key: string): void {
    throw this.unsupported('a Map or a Set holds only its entries. Use set() or add().', key);
  }

  has(_target: object, key: Key): boolean {
    return key in collectionOf(this.node).prototype;
  }

  deleteProperty(): boolean {
    return true;
  }

  ownKeys(): string[] {
    return [];
  }

  getOwnPropertyDescriptor(): undefined {
    return undefined;
  }
}
