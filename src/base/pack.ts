import { Packr } from 'msgpackr';

// Plain MessagePack, for darx's own structures. Users' values go through codec.ts, and reach this
// layer as bytes.
const OPTIONS = { useRecords: false, variableMapSize: true, structuredClone: false };
const packr = new Packr(OPTIONS);
const copier = new Packr({ ...OPTIONS, copyBuffers: true });

/** An event or a reply that is kept for long would keep the whole frame that it came in. */
const LARGEST_SHARED_BYTES = 16 * 1024;

export function pack(value: unknown): Uint8Array {
  return packr.pack(value);
}

/** Bytes in the result may point into `bytes`. */
export function unpack<T>(bytes: Uint8Array): T {
  return (bytes.buffer.byteLength > LARGEST_SHARED_BYTES ? copier : packr).unpack(bytes) as T;
}
