/**
 * What the proxies for objects and arrays have in common.
 *
 * A proxy's target holds no data, only the way to the node. But a proxy can be frozen only if its
 * target is, and must then agree with it for ever. So freezing copies the contents to the target,
 * and the node gets a new view when the turn ends.
 */
import { inspect } from 'node:util';
import { accessor, dataField, fieldStep, Refusal, symbolKey } from '../../base/codec/replicable.js';
import { DarxError } from '../../base/errors.js';
import { plainCopy } from './contents.js';
import { NODE, type StateNode } from './node.js';

export type Key = string | symbol;

/** `util.inspect` goes round the traps and methods, and would show an empty object. */
export function makeInspectable(prototype: object): void {
  function value(this: object, depth: number | null): unknown {
    return plainCopy(this, 'drafted', Math.max(depth ?? Infinity, 0) + 2);
  }
  Object.defineProperty(prototype, inspect.custom, { value, configurable: true });
}

/** The error for a write that state cannot hold. */
export function unsupported(node: StateNode, reason: string | Refusal, key?: Key): Error {
  const refusal = reason instanceof Refusal ? reason : new Refusal('NOT_REPLICABLE', reason);
  if (key !== undefined) refusal.path.push(fieldStep(String(key)));
  return node.heap.refuse(node, refusal);
}

/** How one kind of node looks as an object. */
export interface Behaviour<N extends StateNode> {
  nodeAt(target: object): N;
  read(node: N, key: Key, receiver: unknown): unknown;
  write(node: N, key: string, value: unknown): void;
  remove(node: N, key: Key): boolean;
  has(node: N, key: Key): boolean;
  keys(node: N): string[];
  describe(node: N, key: Key): PropertyDescriptor | undefined;
  prototypeOf(node: N): object | null;
}

/** One handler serves all proxies of a kind. */
export function trapsFor<N extends StateNode>(behaviour: Behaviour<N>): ProxyHandler<object> {
  const { nodeAt, read, write, remove, has, keys, describe, prototypeOf } = behaviour;

  const isOpen = (target: object): boolean =>
    !nodeAt(target).everFrozen || Reflect.isExtensible(target);

  const writable = (target: object): N => {
    const node = nodeAt(target);
    if (isOpen(target)) return node;
    throw new TypeError(
      `Cannot change a frozen or sealed part of the state of agent "${node.heap.owner.name}". Replace it, or change it in a later turn through this.state.`,
    );
  };

  const set = (target: object, key: Key, value: unknown, receiver: object): boolean => {
    // An object that inherits from the view gets a field of its own.
    if (receiver !== writable(target).view) {
      return Reflect.defineProperty(receiver, key, dataField(value));
    }
    if (typeof key === 'symbol') throw unsupported(nodeAt(target), symbolKey(key));
    write(nodeAt(target), key, value);
    return true;
  };

  return {
    get(target, key, receiver) {
      const node = nodeAt(target);
      if (key === NODE) return receiver === node.view ? node : undefined;
      if (!node.everFrozen || isOpen(target)) return read(node, key, receiver);
      return Reflect.get(target, key, receiver);
    },
    set,
    has: (target, key) => (isOpen(target) ? has(nodeAt(target), key) : key in target),
    ownKeys: (target) => (isOpen(target) ? keys(nodeAt(target)) : Reflect.ownKeys(target)),
    getOwnPropertyDescriptor: (target, key) =>
      isOpen(target)
        ? describe(nodeAt(target), key)
        : Reflect.getOwnPropertyDescriptor(target, key),
    getPrototypeOf: (target) => prototypeOf(nodeAt(target)),
    deleteProperty: (target, key) => remove(writable(target), key),

    defineProperty(target, key, field) {
      const onlyFlags = !('value' in field || 'enumerable' in field || field.get || field.set);
      if (onlyFlags && !isOpen(target)) return Reflect.defineProperty(target, key, field);
      const node = writable(target);
      if (field.get ?? field.set) throw unsupported(node, accessor(), key);
      if (field.writable === false || field.enumerable === false || field.configurable === false) {
        throw unsupported(node, 'a field of state cannot be read-only or hidden. Assign it.', key);
      }
      const keepsValue = !('value' in field) && describe(node, key);
      return keepsValue ? true : set(target, key, field.value, node.view);
    },

    preventExtensions(target) {
      if (!isOpen(target)) return true;
      const node = nodeAt(target);
      if (node.heap.shared) {
        node.heap.refusedFreeze = true;
        const text = `A reader of agent "${node.heap.owner.name}" cannot freeze what an open turn may be changing. Reach it through this.state.`;
        throw new DarxError('OUTSIDE_TURN', text);
      }
      for (const key of keys(node)) Object.defineProperty(target, key, describe(node, key)!);
      Object.setPrototypeOf(target, prototypeOf(node));
      node.everFrozen = true;
      (node.heap.frozen ??= []).push(node);
      return Reflect.preventExtensions(target);
    },

    setPrototypeOf(target) {
      throw unsupported(nodeAt(target), 'a prototype is not replicable. Use plain fields.');
    },
  };
}
