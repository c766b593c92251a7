import { dataField, toIndex } from '../../base/codec/replicable.js';
import type { ArrayNode } from './array-node.js';
import { ArrayIterator, PASSES } from './array-passes.js';
import { MISSING, nodeOf, toValue } from './node.js';
import { makeInspectable, trapsFor, unsupported, type Key } from './view.js';

class Target extends Array {
  readonly #node: ArrayNode;

  constructor(node: ArrayNode) {
    super();
    this.#node = node;
  }

  static readonly nodeAt = (target: object): ArrayNode => (target as Target).#node;
}
makeInspectable(Target.prototype);

export function arrayView(node: ArrayNode): object {
  return new Proxy(new Target(node), TRAPS);
}

/**
 * Array's own methods work through the traps, but these would move every later element, one write
 * at a time.
 */
const splicing = {
  push: (node: ArrayNode, items: unknown[]) => insert(node, node.length, items),
  unshift: (node: ArrayNode, items: unknown[]) => insert(node, 0, items),
  pop: (node: ArrayNode) => take(node, node.length - 1),
  shift: (node: ArrayNode) => take(node, 0),
  splice,
};

const METHODS = new Map<Key, unknown>();
const values = (node: ArrayNode) => new ArrayIterator(node);
for (const [name, method] of Object.entries({ ...splicing, ...PASSES, values })) {
  const native: () => unknown = Reflect.get([], name);
  const takesFunction = name in PASSES;
  METHODS.set(name, function (this: unknown, ...args: unknown[]) {
    const node = Array.isArray(this) && (nodeOf(this) as ArrayNode);
    const open = node && (!node.everFrozen || Object.isExtensible(this));
    const fits = open && (!takesFunction || typeof args[0] === 'function');
    return fits ? method(node, args) : Reflect.apply(native, this, args);
  });
}
METHODS.set(Symbol.iterator, METHODS.get('values'));

function insert(node: ArrayNode, start: number, items: unknown[], removed = 0): number {
  const slots = items.map((item) => node.heap.toSlot(item));
  node.splice(start, removed, slots);
  return node.length;
}

function take(node: ArrayNode, index: number): unknown {
  const slot = node.at(index);
  node.splice(index, Math.min(node.length, 1), []);
  return toValue(slot);
}

function splice(node: ArrayNode, args: unknown[]): unknown[] {
  const [from = 0, count = 0] = args.slice(0, 2).map((arg) => Math.trunc(Number(arg)) || 0);
  const { length } = node;
  const start = from < 0 ? Math.max(length + from, 0) : Math.min(from, length);
  const wanted = args.length === 1 ? length : Math.max(count, 0);
  const removed = new Array<unknown>(Math.min(wanted, length - start));
  for (let i = 0; i < removed.length; i++) {
    const slot = node.at(start + i);
    if (slot !== MISSING) removed[i] = toValue(slot);
  }
  insert(node, start, args.slice(2), removed.length);
  return removed;
}

const TRAPS = trapsFor<ArrayNode>({
  nodeAt: Target.nodeAt,

  read(node, key, receiver) {
    if (key === 'length') return node.length;
    const index = toIndex(key);
    if (index >= 0) return toValue(node.at(index));
    if (key === '__proto__') return undefined;
    return METHODS.get(key) ?? Reflect.get(Array.prototype, key, receiver);
  },

  write(node, key, value) {
    const index = toIndex(key);
    if (index >= 0) return node.assign(index, node.heap.toSlot(value));
    if (key !== 'length') {
      throw unsupported(node, 'an array holds only its elements. Use an object or a Map.', key);
    }
    const length = Number(value);
    if (length >>> 0 !== length) throw new RangeError('Invalid array length');
    node.resize(length >>> 0);
  },

  has(node, key) {
    const index = toIndex(key);
    return index >= 0 ? node.at(index) !== MISSING : key in Array.prototype;
  },

  remove(node, key) {
    if (key === 'length') return false;
    node.assign(toIndex(key), MISSING);
    return true;
  },

  keys(node) {
    const { values } = node.drafted();
    const keys = values.flatMap((slot, index) => (slot === MISSING ? [] : String(index)));
    return keys.concat('length');
  },

  describe(node, key) {
    if (key === 'length') return { value: node.length, writable: true };
    const slot = node.at(toIndex(key));
    return slot === MISSING ? undefined : dataField(toValue(slot));
  },

  prototypeOf: () => Array.prototype,
});
