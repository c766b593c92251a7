/** Typed arrays are all of the kind `bytes`. Any but a Uint8Array is stored with its type. */

/** The place in this list is stored. */
const TYPES = [
  Uint8Array,
  Uint8ClampedArray,
  Int8Array,
  Uint16Array,
  Int16Array,
  Uint32Array,
  Int32Array,
  Float32Array,
  Float64Array,
  BigUint64Array,
  BigInt64Array,
] as const;

export type TypedArray = InstanceType<(typeof TYPES)[number]>;

export const TYPED_ARRAY_NAMES: readonly string[] = TYPES.map(({ name }) => name);

/** 0 for a Uint8Array. It goes by the tag, which holds for a Buffer and in any realm. */
export function elementTypeOf(array: TypedArray): number {
  return TYPED_ARRAY_NAMES.indexOf(array[Symbol.toStringTag]);
}

/** The same memory. */
export function bytesOf(array: TypedArray): Uint8Array {
  if (array instanceof Uint8Array) return array;
  // One whose memory was transferred has no length, and cannot be looked into.
  if (array.length === 0) return new Uint8Array(0);
  return new Uint8Array(array.buffer, array.byteOffset, array.byteLength);
}

/** An array of the named type, or undefined unless it can hold the elements. Floats are rounded. */
export function typedArrayOf(name: string, elements: unknown[]): TypedArray | undefined {
  const Type = TYPES[TYPED_ARRAY_NAMES.indexOf(name)];
  const wanted = name.startsWith('Big') ? 'bigint' : 'number';
  if (!Type || elements.some((element) => typeof element !== wanted)) return undefined;
  const array: TypedArray = Reflect.construct(Type, [elements]);
  const fits = name.startsWith('Float') || elements.every((element, at) => element === array[at]);
  return fits ? array : undefined;
}

/** An array with a copy of the bytes, or undefined if they do not fit the type. */
export function typedArrayFrom(type: number, bytes: Uint8Array): TypedArray | undefined {
  const Type = TYPES[type];
  if (!Type || bytes.length % Type.BYTES_PER_ELEMENT !== 0) return undefined;
  const copy = new Uint8Array(bytes);
  return type === 0 ? copy : new Type(copy.buffer);
}
