import type { DarxError } from '../base/errors.js';

/** All that a store holds under one space's name. */
export interface StoredSpace {
  space: string;
  /** The rows whose checksums hold. */
  rows: Map<string, Uint8Array>;
  /** Whether a row of this space failed its checksum. The next write to the space drops such rows. */
  damaged: boolean;
}

/**
 * Rows of bytes, grouped in spaces. Writes reach the disk in order, and those of one synchronous
 * run of code together or not at all. Names of spaces and keys are short ASCII.
 */
export interface Store {
  /** False if the store forgets everything, in which case writing to it can be skipped. */
  readonly durable: boolean;
  /** Where the data lies, for messages. */
  readonly folder?: string;
  /** Called once if a write fails. No later `afterSync` callback runs. */
  onFailure: ((error: DarxError) => void) | undefined;
  /** Reads everything: once, and before any write. */
  load(): Iterable<StoredSpace>;
  /** The store may keep `value` until it is written, so the caller must not change it. */
  put(space: string, key: string, value: Uint8Array): void;
  remove(space: string, key: string): void;
  /** Calls back, in order, once all earlier writes are synced: at once if there are none. */
  afterSync(callback: () => void): void;
  close(): Promise<void>;
}

/** The store of `--ephemeral`. */
export function ephemeralStore(): Store {
  return {
    durable: false,
    onFailure: undefined,
    load: () => [],
    put() {},
    remove() {},
    afterSync: (callback) => callback(),
    close: async () => {},
  };
}
