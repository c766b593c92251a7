import type { StartOptions } from '../../api.js';

/**
 * How to open or join any block. `replicas`, `minInSync` and `strategy` go to the block's agent, and
 * count only for the member that starts it.
 */
export interface BlockOptions extends Omit<StartOptions, 'input'> {
  /** The first part of this member's address. It need not be unique. The default is `member`. */
  memberName?: string;
  /** The silence after which the group excludes this member. The default is 5000, the least 250. */
  failureTimeoutMs?: number;
  /** Gets what listeners and receivers throw. By default that becomes a process warning. */
  onError?(error: unknown): void;
}

/** How long to wait, and how to stop waiting. */
export interface WaitOptions {
  /** May be `Infinity`. */
  timeoutMs?: number;
  /** Ends the wait with ABORTED. */
  signal?: AbortSignal;
}
