import { dataField, toIndex } from '../../base/codec/replicable.js';
import type { ArrayNode } from './array-node.js';
import { MISSING, nodeOf, toValue } from './node.js';
import { sharedTarget, Traps, type Key } from './view.js';

const TARGET = sharedTarget([]);

export function arrayView(node: ArrayNode): object {
  return new Proxy(TARGET, new ArrayTraps(node));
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
for (const [name, method] of Object.entries(splicing)) {
  METHODS.set(name, function (this: unknown, ...args: unknown[]) {
    const node = Array.isArray(this) && (nodeOf(this) as ArrayNode | undefined);
    return node ? method(node, args) : Reflect.apply(Reflect.get([], name), this, args);
  });
}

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

class ArrayTraps extends Traps<ArrayNode> {
  protected read(key: Key, receiver: unknown): unknown {
    if (key === 'length') return this.node.length;
    const index = toIndex(key);
    if (index >= 0) return toValue(this.node.at(index));
    if (key === '__proto__') return undefined;
    return METHODS.get(key) ?? Reflect.get(Array.prototype, key, receiver);
  }

  protected write(key: string, value: unknown): void {
    const index = toIndex(key);
    if (index >= 0) return this.node.assign(index, this.node.heap.toSlot(value));
    if (key !== 'length') {
      throw this.unsupported('an array holds only its elements. Use an object or a Map.', key);
    }
    const length = Number(value);
    if (length >>> 0 !== length) throw new RangeError('Invalid array length');
    this.node.resize(length >>> 0);
  }

  has(_target: object, key: Key): boolean {
    const index = toIndex(key);
    return index >= 0 ? this.node.at(index) !== MISSING : key in Array.prototype;
  }

  deleteProperty(_target: object, key: Key): boolean {
    if (key === 'length') return false;
    this.node.assign(toIndex(key), MISSING);
    return true;
  }

  ownKeys(): string[] {
    const { values } = this.node.drafted();
    const keys = values.flatMap((slot, index) => (slot === MISSING ? [] : String(index)));
    return keys.concat('length');
  }

  getOwnPropertyDescriptor(_target: object, key: Key): PropertyDescriptor | undefined {
    if (key === 'length') return { value: this.node.length, writable: true };
    const slot = this.node.at(toIndex(key));
    return slot === MISSING ? undefined : dataField(toValue(slot));
  }
}
