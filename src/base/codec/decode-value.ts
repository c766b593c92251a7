import { FIXED_LIMITS } from '../limits.js';
import { isKind, Tag } from './format.js';
import { malformed, Reader } from './reader.js';
import { setField } from './replicable.js';

/**
 * The value that `encodeValue` encoded. It shares no memory with `bytes`, and a Buffer comes back
 * as a plain Uint8Array.
 *
 * @throws DarxError PROTOCOL if the bytes are not exactly one value.
 */
export function decodeValue(bytes: Uint8Array): unknown {
  const input = new Reader(bytes);
  const value = read(input, input.byte(), [], 0);
  if (!input.done) throw malformed('bytes follow its end');
  return value;
}

// Counts are not trusted with an allocation, so a false one only runs into the end of the input.
function read(input: Reader, tag: number, objects: object[], depth: number): unknown {
  if (tag === Tag.alias) {
    const object = objects[input.uint()];
    if (!object) throw malformed('an alias points at nothing');
    return object;
  }
  if (!isKind(tag) && tag !== Tag.typedArray) return input.primitive(tag);
  if (depth++ >= FIXED_LIMITS.nesting) throw malformed('it is nested too deeply');
  switch (tag) {
    case Tag.object:
    case Tag.bareObject: {
      const object = remember(objects, tag === Tag.object ? {} : Object.create(null));
      for (let left = input.uint(); left > 0; left--) {
        setField(object, input.string(), read(input, input.byte(), objects, depth));
      }
      return object;
    }
    case Tag.array:
      return readArray(input, objects, depth);
    case Tag.map: {
      const map = remember(objects, new Map());
      for (let left = input.uint(); left > 0; left--) {
        const key = read(input, input.byte(), objects, depth);
        map.set(key, read(input, input.byte(), objects, depth));
      }
      return map;
    }
    case Tag.set: {
      const set = remember(objects, new Set());
      for (let left = input.uint(); left > 0; left--) {
        set.add(read(input, input.byte(), objects, depth));
      }
      return set;
    }
    case Tag.date:
      return remember(objects, new Date(input.number()));
    case Tag.bytes:
    case Tag.typedArray:
      return remember(objects, input.typedArray(tag));
  }
}

function readArray(input: Reader, objects: object[], depth: number): unknown[] {
  const array = remember<unknown[]>(objects, []);
  const length = input.uint();
  if (length >= 2 ** 32) throw malformed('an array is too long');
  let index = 0;
  while (index < length) {
    const tag = input.byte();
    if (tag === Tag.holes) index += input.uint();
    else array[index++] = read(input, tag, objects, depth);
  }
  if (index > length) throw malformed('an array has more holes than elements');
  if (array.length < length) {
    // Setting the length would allocate every hole.
    array[length - 1] = undefined;
    delete array[length - 1];
  }
  return array;
}

function remember<T extends object>(objects: object[], object: T): T {
  objects.push(object);
  return object;
}
