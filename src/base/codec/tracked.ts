/** What the codec knows of tracked state, so that it can read past the proxies. */
import type { Kind } from './format.js';

/** An absent key, or a hole in an array. */
export const MISSING = Symbol('missing');

/** The property by which a view gives away its node. */
export const NODE = Symbol('node');

/**
 * A shallow copy of an object of any kind. A Set has keys only and an array values only; the one
 * value of a Date is its time, and that of a typed array a copy of it.
 */
export interface Contents {
  readonly keys: readonly unknown[];
  readonly values: readonly unknown[];
}

/** One object of an agent's state. */
export abstract class Tracked {
  abstract readonly kind: Kind;

  /** What the agent sees in its place. */
  abstract get view(): object;

  /** The contents as the view shows them, with nodes in the place of their views. */
  abstract drafted(): Contents;
}

/** The node that `value` is, or whose view it is. */
export function trackedOf(value: object): Tracked | undefined {
  if (value instanceof Tracked) return value;
  // Someone else's proxy may answer to any key.
  const node = (value as { [NODE]?: unknown })[NODE];
  return node instanceof Tracked ? node : undefined;
}
