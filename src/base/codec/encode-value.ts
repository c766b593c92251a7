import { FIXED_LIMITS } from '../limits.js';
import { Tag } from './format.js';
import {
  fieldOf,
  fieldStep,
  keysOf,
  keyStep,
  kindOf,
  Refusal,
  showPath,
  toIndex,
  tooDeep,
  valueStep,
} from './replicable.js';
import { MISSING, trackedOf, type Contents, type Tracked } from './tracked.js';
import type { TypedArray } from './typed-arrays.js';
import { Writer } from './writer.js';

/** Among this few objects, a search finds an alias sooner than a Map does. */
const FEW_OBJECTS = 16;

/**
 * Encodes a replicable value as darx stores and sends it, with its aliases and cycles. Use it to
 * measure a value, or to hold one that nobody can change; `decodeValue` reads it in any later release.
 * As in JSON, fields that are not enumerable and named fields on an array, Map, Set or Date are left out.
 *
 * @param where What the value is, for an error: `the arguments of hits.add`.
 * @throws DarxError NOT_REPLICABLE or TOO_DEEP, with the path to the culprit.
 */
export function encodeValue(
  value: unknown,
  where: string | (() => string) = 'a value',
): Uint8Array {
  return encodeFor(undefined, value, where);
}

/** Those who will read a value. */
export interface Audience {
  /** Throws if one of them cannot read a typed array other than a Uint8Array. */
  admitTypedArray?(): void;
}

/** As `encodeValue`. */
export function encodeFor(
  audience: Audience | undefined,
  value: unknown,
  where: string | (() => string),
): Uint8Array {
  const out = Writer.borrow();
  try {
    if (!out.primitive(value)) new Encoder(out, audience).write(value, 0);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const at = error.path.length > 0 ? ` at ${showPath(error.path)}` : '';
    throw error.toError(`replicate ${typeof where === 'string' ? where : where()}${at}`);
  }
  return out.finish();
}

/** Paths cost nothing until a value is refused: each level then adds its step on the way out. */
function within(step: string, error: unknown): unknown {
  if (error instanceof Refusal) error.path.unshift(step);
  return error;
}

class Encoder {
  private readonly first: unknown[] = [];
  private later: Map<unknown, number> | undefined;

  constructor(
    private readonly out: Writer,
    private readonly audience: Audience | undefined,
  ) {}

  write(value: unknown, depth: number): void {
    const { out } = this;
    if (out.primitive(value)) return;
    const node = typeof value === 'object' ? trackedOf(value!) : undefined;
    // A view of bytes does not lead to its node, so it is the view that must be known again.
    const alias = this.meet(node?.kind === Tag.bytes ? node.view : (node ?? value));
    if (alias >= 0) return out.tagged(Tag.alias, alias);
    const kind = node ? node.kind : kindOf(value);
    if (depth >= FIXED_LIMITS.nesting) throw tooDeep();
    if (kind !== Tag.bytes) out.byte(kind);
    if (node) {
      if (this.tracked(node, depth + 1)) return;
      value = node.view;
    }
    switch (kind) {
      case Tag.object:
      case Tag.bareObject:
        return this.object(value as object, depth + 1);
      case Tag.array:
        return this.array(value as unknown[], depth + 1);
      case Tag.map:
        return this.map(
          (value as Map<unknown, unknown>).size,
          value as Map<unknown, unknown>,
          depth + 1,
        );
      case Tag.set:
        return this.set((value as Set<unknown>).size, value as Set<unknown>, depth + 1);
      case Tag.date:
        return out.number((value as Date).getTime());
      case Tag.bytes:
        if (out.typedArray(value as TypedArray)) this.audience?.admitTypedArray?.();
    }
  }

  /** Writes a node as its view would be written, without the traps. False if it takes the view. */
  private tracked(node: Tracked, depth: number): boolean {
    const { kind } = node;
    if (kind === Tag.date || kind === Tag.bytes) return false;
    const contents = node.drafted();
    const { keys, values } = contents;
    if (kind === Tag.array) {
      if (values.includes(MISSING)) return false;
      this.array(values, depth);
    } else if (kind === Tag.map) {
      this.map(
        keys.length,
        keys.map((key, at) => [key, values[at]]),
        depth,
      );
    } else if (kind === Tag.set) {
      this.set(keys.length, keys, depth);
    } else {
      // Those come first in the view, whenever they were added.
      if (keys.some((key) => toIndex(key as string) >= 0)) return false;
      this.fields(contents, depth);
    }
    return true;
  }

  private fields({ keys, values }: Contents, depth: number): void {
    this.out.uint(keys.length);
    for (let at = 0; at < keys.length; at++) {
      const key = keys[at] as string;
      this.out.string(key);
      try {
        this.write(values[at], depth);
      } catch (error) {
        throw within(fieldStep(key), error);
      }
    }
  }

  /** The number of an object that has appeared before, or -1 after giving it the next number. */
  private meet(object: unknown): number {
    const early = this.first.indexOf(object);
    if (early >= 0) return early;
    if (this.first.length < FEW_OBJECTS) {
      this.first.push(object);
      return -1;
    }
    const later = (this.later ??= new Map());
    const known = later.get(object);
    if (known === undefined) later.set(object, FEW_OBJECTS + later.size);
    return known ?? -1;
  }

  private object(object: object, depth: number): void {
    const keys = keysOf(object);
    this.out.uint(keys.length);
    for (const key of keys) {
      this.out.string(key);
      try {
        this.write(fieldOf(object, key), depth);
      } catch (error) {
        throw within(fieldStep(key), error);
      }
    }
  }

  private array(array: readonly unknown[], depth: number): void {
    const { length } = array;
    this.out.uint(length);
    for (let index = 0; index < length; index++) {
      const element = array[index];
      if (element === undefined && !(index in array)) return this.sparse(array, index, depth);
      this.element(element, index, depth);
    }
  }

  /** Goes by the keys from the first hole on, since the length may be in the billions. */
  private sparse(array: readonly unknown[], next: number, depth: number): void {
    for (const index of Object.keys(array).map(toIndex)) {
      if (index < next) continue;
      if (index > next) this.out.tagged(Tag.holes, index - next);
      this.element(array[index], index, depth);
      next = index + 1;
    }
    if (next < array.length) this.out.tagged(Tag.holes, array.length - next);
  }

  private element(element: unknown, index: number, depth: number): void {
    try {
      this.write(element, depth);
    } catch (error) {
      throw within(`[${index}]`, error);
    }
  }

  private map(size: number, map: Iterable<[unknown, unknown]>, depth: number): void {
    this.out.uint(size);
    let position = 0;
    for (const [key, value] of map) {
      this.key(key, position++, depth);
      try {
        this.write(value, depth);
      } catch (error) {
        throw within(valueStep(key), error);
      }
    }
  }

  private set(size: number, set: Iterable<unknown>, depth: number): void {
    this.out.uint(size);
    let position = 0;
    for (const member of set) this.key(member, position++, depth);
  }

  private key(key: unknown, position: number, depth: number): void {
    try {
      this.write(key, depth);
    } catch (error) {
      throw within(keyStep(position), error);
    }
  }
}
