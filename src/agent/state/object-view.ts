import { Tag } from '../../base/codec/format.js';
import { dataField, toIndex } from '../../base/codec/replicable.js';
import { MISSING, toValue } from './node.js';
import type { TableNode } from './table-node.js';
import { sharedTarget, Traps, type Key } from './view.js';

const TARGET = sharedTarget({});

export function objectView(node: TableNode): object {
  return new Proxy(TARGET, new ObjectTraps(node));
}

class ObjectTraps extends Traps<TableNode> {
  protected read(key: Key, receiver: unknown): unknown {
    const slot = this.node.get(key);
    if (slot !== MISSING) return toValue(slot);
    return this.inherits(key) ? Reflect.get(Object.prototype, key, receiver) : undefined;
  }

  protected write(key: string, value: unknown): void {
    this.node.set(key, this.node.heap.toSlot(value));
  }

  has(_target: object, key: Key): boolean {
    return this.node.get(key) !== MISSING || this.inherits(key);
  }

  deleteProperty(_target: object, key: Key): boolean {
    this.node.delete(key);
    return true;
  }

  /** As in any object, keys that look like array indexes come first, in ascending order. */
  ownKeys(): string[] {
    const keys = [...this.node.keys()] as string[];
    const indexes = keys.filter((key) => toIndex(key) >= 0);
    if (indexes.length === 0) return keys;
    indexes.sort((a, b) => Number(a) - Number(b));
    return indexes.concat(keys.filter((key) => toIndex(key) < 0));
  }

  getOwnPropertyDescriptor(_target: object, key: Key): PropertyDescriptor | undefined {
    const slot = this.node.get(key);
    return slot === MISSING ? undefined : dataField(toValue(slot));
  }

  getPrototypeOf(): object | null {
    return this.node.kind === Tag.object ? Object.prototype : null;
  }

  /** `__proto__` is a key like any other, so that one from a caller never reaches a prototype. */
  private inherits(key: Key): boolean {
    return this.node.kind === Tag.object && key !== '__proto__' && key in Object.prototype;
  }
}
