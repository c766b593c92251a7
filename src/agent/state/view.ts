/** What the proxies for objects, arrays, Maps and Sets have in common. */
import { inspect } from 'node:util';
import { accessor, dataField, fieldStep, Refusal, symbolKey } from '../../base/codec/replicable.js';
import { plainCopy } from './contents.js';
import { NODE, nodeOf, type StateNode } from './node.js';

export type Key = string | symbol;

/**
 * Prepares the target that all proxies of one kind share. It holds no data, but `util.inspect` goes
 * round the traps and looks there.
 */
export function sharedTarget<T extends object>(target: T): T {
  function value(this: object, depth: number | null): unknown {
    return plainCopy(nodeOf(this), 'drafted', Math.max(depth ?? Infinity, 0) + 2);
  }
  return Object.defineProperty(target, inspect.custom, { value, configurable: true });
}

export abstract class Traps<N extends StateNode> implements ProxyHandler<object> {
  constructor(protected readonly node: N) {}

  protected abstract read(key: Key, receiver: unknown): unknown;
  protected abstract write(key: string, value: unknown): void;
  abstract getOwnPropertyDescriptor(target: object, key: Key): PropertyDescriptor | undefined;

  get(_target: object, key: Key, receiver: unknown): unknown {
    if (key === NODE) return receiver === this.node.view ? this.node : undefined;
    return this.read(key, receiver);
  }

  set(_target: object, key: Key, value: unknown, receiver: object): boolean {
    // An object that inherits from the view gets a field of its own.
    if (receiver !== this.node.view) return Reflect.defineProperty(receiver, key, dataField(value));
    if (typeof key === 'symbol') throw this.refuse(symbolKey(key));
    this.write(key, value);
    return true;
  }

  defineProperty(target: object, key: Key, field: PropertyDescriptor): boolean {
    if (field.get ?? field.set) throw this.refuse(accessor(), key);
    if (field.writable === false || field.enumerable === false || field.configurable === false) {
      throw this.unsupported('a field of state cannot be read-only or hidden. Assign it.', key);
    }
    const keepsValue = !('value' in field) && this.getOwnPropertyDescriptor(target, key);
    return keepsValue ? true : this.set(target, key, field.value, this.node.view);
  }

  preventExtensions(): boolean {
    throw this.unsupported('state cannot be frozen or sealed. Freeze a copy.');
  }

  setPrototypeOf(): boolean {
    throw this.unsupported('a prototype is not replicable. Use plain fields.');
  }

  protected unsupported(reason: string, key?: Key): Error {
    return this.refuse(new Refusal('NOT_REPLICABLE', reason), key);
  }

  private refuse(refusal: Refusal, key?: Key): Error {
    if (key !== undefined) refusal.path.push(fieldStep(String(key)));
    return this.node.heap.refuse(this.node, refusal);
  }
}
