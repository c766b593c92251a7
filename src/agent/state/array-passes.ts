/**
 * The methods that pass over an array. Array's own work through the traps too, but turn each index
 * into a string for two of them. Like those, these see what is written while they run.
 */
import type { ArrayNode } from './array-node.js';
import { MISSING, toValue } from './node.js';

type Visit = (value: unknown, index: number, array: object) => unknown;

/** Calls `visit` for each element, and `stop` with what that returned. Says whether it stopped. */
function pass(
  node: ArrayNode,
  [visit, self]: unknown[],
  holes: 'skip' | 'visit',
  stop: (result: unknown, value: unknown, index: number) => unknown,
): boolean {
  const { length, view } = node;
  for (let index = 0; index < length; index++) {
    const slot = node.at(index);
    if (slot === MISSING && holes === 'skip') continue;
    const value = toValue(slot);
    if (stop((visit as Visit).call(self, value, index, view), value, index)) return true;
  }
  return false;
}

function search(node: ArrayNode, args: unknown[]): { value: unknown; index: number } {
  let found = { value: undefined as unknown, index: -1 };
  pass(node, args, 'visit', (result, value, index) => result && (found = { value, index }));
  return found;
}

/** The first argument of each is a function. */
export const PASSES: Record<string, (node: ArrayNode, args: unknown[]) => unknown> = {
  forEach: (node, args) => void pass(node, args, 'skip', () => false),
  some: (node, args) => pass(node, args, 'skip', (result) => result),
  every: (node, args) => !pass(node, args, 'skip', (result) => !result),
  find: (node, args) => search(node, args).value,
  findIndex: (node, args) => search(node, args).index,

  map(node, args) {
    const results = new Array<unknown>(node.length);
    pass(node, args, 'skip', (result, _, index) => void (results[index] = result));
    return results;
  },

  filter(node, args) {
    const kept: unknown[] = [];
    pass(node, args, 'skip', (result, value) => void (result && kept.push(value)));
    return kept;
  },

  reduce(node, args) {
    const combine = args[0] as (total: unknown, ...rest: Parameters<Visit>) => unknown;
    let total = args.length > 1 ? args[1] : MISSING;
    const visit: Visit = (value, index, array) =>
      (total = total === MISSING ? value : combine(total, value, index, array));
    pass(node, [visit], 'skip', () => false);
    if (total === MISSING) throw new TypeError('Reduce of empty array with no initial value');
    return total;
  },
};

/** It has the helpers of iterators, where Node has them. */
export function iteratorPrototype(of: 'Array' | 'Map' | 'Set'): object {
  const base: object = Object.getPrototypeOf(Object.getPrototypeOf([].values()));
  return Object.create(base, { [Symbol.toStringTag]: { value: `${of} Iterator` } });
}

export class ArrayIterator {
  #node: ArrayNode | undefined;
  #index = 0;

  constructor(node: ArrayNode) {
    this.#node = node;
  }

  next(): IteratorResult<unknown> {
    const node = this.#node;
    if (node && this.#index < node.length) {
      return { value: toValue(node.at(this.#index++)), done: false };
    }
    this.#node = undefined;
    return { value: undefined, done: true };
  }
}
Object.setPrototypeOf(ArrayIterator.prototype, iteratorPrototype('Array'));
