const KiB = 1024;
const MiB = 1024 * KiB;

/** Every bound and interval of the blocks. docs/blocks.md says what happens past each. */
export const BLOCK_LIMITS = {
  /** The encoded values of one write or message. With a full window it still fits the agent's events. */
  valueBytes: 8 * MiB,
  /** Items in one `addAll`, and keys in one `put`. */
  writeItems: 100_000,
  /** A tree's path, a key, or a service's name. */
  keyLength: 1024,
  /** A group's or a member's name. */
  nameBytes: 200,
  members: 1000,
  failureTimeoutMs: 5000,
  leastFailureTimeoutMs: 250,
  /** How long past their failure timeouts a group sweeps on, when not one member is heard. */
  abandonedMs: 60_000,
  /** How long `close` tries to say goodbye. */
  leaveMs: 5000,
  /** The pause before a member tries again to join or to load. */
  retryMs: 500,
  /** How long a wait that is over still waits for the answer to a call that is under way. */
  answerMs: 30_000,
  /** What a channel carries beyond its slowest member. */
  windowBytes: 4 * MiB,
  /** What a batch and a message count for, on top of their bytes, so that small ones are bounded too. */
  batchOverheadBytes: KiB,
  messageOverheadBytes: 64,
  /** What one member sends in one call, unless a single message is larger. */
  roundBytes: 256 * KiB,
  /** What one member queues while flow control holds it. */
  outboxBytes: 64 * MiB,
  stateChunkBytes: 512 * KiB,
  stateBytes: 1024 * MiB,
  stateTimeoutMs: 60_000,
  requestTimeoutMs: 30_000,
  /** Requests that one dispatcher handles at a time. */
  concurrency: 100,
} as const;

/** A member beats, and its agent sweeps, this many times in one failure timeout. */
export const BEATS_PER_TIMEOUT = 5;

/** The timeout of a call whose outcome must be learnt, however long the cluster is away. */
export const PATIENT_MS = 2 ** 31 - 1;
