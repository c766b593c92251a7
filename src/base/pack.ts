import { Packr } from 'msgpackr';

// Plain MessagePack, for darx's own structures. Users' values go through codec.ts, and reach this
// layer as bytes.
const packr = new Packr({ useRecords: false, variableMapSize: true });

export function pack(value: unknown): Uint8Array {
  return packr.pack(value);
}

/** Bytes in the result point into `bytes`. */
export function unpack<T>(bytes: Uint8Array): T {
  return packr.unpack(bytes) as T;
}
