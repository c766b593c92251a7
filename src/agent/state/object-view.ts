import { Tag } from '../../base/codec/format.js';
import { dataField, toIndex } from '../../base/codec/replicable.js';
import { MISSING, toValue } from './node.js';
import type { TableNode } from './table-node.js';
import { makeInspectable, trapsFor, type Key } from './view.js';

class Target {
  readonly #node: TableNode;

  constructor(node: TableNode) {
    this.#node = node;
  }

  static readonly nodeAt = (target: object): TableNode => (target as Target).#node;
}
makeInspectable(Target.prototype);

export function objectView(node: TableNode): object {
  return new Proxy(new Target(node), TRAPS);
}

const TRAPS = trapsFor<TableNode>({
  nodeAt: Target.nodeAt,

  read(node, key, receiver) {
    const slot = node.get(key);
    if (slot !== MISSING) return toValue(slot);
    return inherits(node, key) ? Reflect.get(Object.prototype, key, receiver) : undefined;
  },

  write: (node, key, value) => node.set(key, node.heap.toSlot(value)),

  has: (node, key) => node.get(key) !== MISSING || inherits(node, key),

  remove(node, key) {
    node.delete(key);
    return true;
  },

  /** As in any object, keys that look like array indexes come first, in ascending order. */
  keys(node) {
    const keys = node.keyList() as string[];
    if (!keys.some(isIndex)) return keys;
    const indexes = keys.filter(isIndex).sort((a, b) => Number(a) - Number(b));
    return indexes.concat(keys.filter((key) => !isIndex(key)));
  },

  describe(node, key) {
    const slot = node.get(key);
    return slot === MISSING ? undefined : dataField(toValue(slot));
  },

  prototypeOf: (node) => (node.kind === Tag.object ? Object.prototype : null),
});

function isIndex(key: string): boolean {
  return toIndex(key) >= 0;
}

/** `__proto__` is a key like any other, so that one from a caller never reaches a prototype. */
function inherits(node: TableNode, key: Key): boolean {
  return node.kind === Tag.object && key !== '__proto__' && key in Object.prototype;
}
