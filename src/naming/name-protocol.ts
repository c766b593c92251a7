/** What a `NameClient` and a `NameHost` say to each other over a link. */

/** The request that opens a link. Only a name server answers it, and with the same word. */
export const GREETING = 'darx-names-1';

/** A get, or a swap; a null value removes the key. */
export type WireCall = [key: string] | [key: string, expected: number, value: Uint8Array | null];

/** The revision of a swap that took place, or else what the key holds. */
export type WireResult = number | [value: Uint8Array, revision: number] | null;

export type WireRecord = [key: string, value: Uint8Array, revision: number];
export type WireChange = [key: string, value: Uint8Array | null, revision: number];

export type ToHost =
  | [op: 'calls', calls: WireCall[]]
  | [op: 'watch']
  /** Asks for the next part of the reset. */
  | [op: 'more'];

export type ToClient =
  /** One for each call, in the order of the calls. */
  | [op: 'results', results: WireResult[]]
  /** A part of the reset. */
  | [op: 'records', records: WireRecord[]]
  /** The last part of the reset has been sent. */
  | [op: 'reset', revision: number]
  /** `WireChange[]`, packed once for all watchers. They follow the reset, but may overtake it. */
  | [op: 'changes', packed: Uint8Array];

/** The size at which a list is cut into several notices. */
export const NOTICE_BYTES = 256 * 1024;

/** What an item of a list takes, beyond its key and value. */
export const ITEM_BYTES = 16;
