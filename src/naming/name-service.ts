/**
 * A key and its value. Revisions never fall over the whole service, and one key never has the same
 * one twice. Keys that changed together may share one.
 */
export interface NameRecord {
  key: string;
  value: Uint8Array;
  revision: number;
}

export interface NameWatcher {
  /** Everything that the service holds: first, and again whenever changes may have been missed. */
  reset(records: NameRecord[], revision: number): void;
  /**
   * One later change, in order. A removed key has no value. Changes that share a revision come in
   * one synchronous run.
   */
  change(key: string, value: Uint8Array | undefined, revision: number): void;
}

export interface SwapResult {
  swapped: boolean;
  /** What the key holds afterwards. */
  record: NameRecord | undefined;
}

/**
 * A small linearizable map: the arbiter of views. Calls made together are batched. While the
 * service is out of reach they reject within seconds, with UNAVAILABLE, and it reconnects by itself.
 * Keys are any Unicode text. Calls that are under way together take effect in any order, and a
 * swap's answer may come before or after the watcher hears of it.
 */
export interface NameService {
  get(key: string): Promise<NameRecord | undefined>;
  /**
   * Sets the key, or removes it, if its revision is `expected`; 0 stands for an absent key.
   * After a rejection the outcome is unknown, and the swap may yet happen.
   */
  swap(key: string, expected: number, value: Uint8Array | undefined): Promise<SwapResult>;
  /** Follows every key until `close`. There is one watcher at most. */
  watch(watcher: NameWatcher): void;
  close(): Promise<void>;
}
