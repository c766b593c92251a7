const KiB = 1024;
const MiB = 1024 * KiB;

/** The bounds and intervals that a user can set. docs/limits.md says what happens past each. */
export interface Limits {
  /** One message's arguments, one reply, one event or one effect result. */
  messageBytes: number;
  /** All that one turn changes, sends and publishes. Apart from that, the results that it records. */
  turnBytes: number;
  /** Effects, calls and waits in one turn. */
  turnSteps: number;
  /** Messages that wait for one agent. */
  mailboxMessages: number;
  mailboxBytes: number;
  /** Sends of one agent that their receivers do not hold yet. */
  outboxMessages: number;
  outboxBytes: number;
  /** Timers of one agent. */
  timers: number;
  /** The arguments of all timers of one agent. */
  timerBytes: number;
  /** Senders whose replies one agent remembers. */
  senders: number;
  /** Idempotency keys whose replies one agent remembers. */
  idempotencyKeys: number;
  /** Further keys that one agent remembers without their replies, until `idempotencyMs` has passed. */
  idempotencyDigests: number;
  /** Each of one agent's three stores of replies: to clients, to agents, and by idempotency key. */
  replyCacheBytes: number;
  /** Events that one agent keeps for subscribers that are behind. */
  events: number;
  eventBytes: number;
  /** The output of one job. */
  outputParts: number;
  outputBytes: number;
  /** How long a job can be read after its end. */
  keepJobMs: number;
  /** Jobs that one agent keeps after their end, and the size of their outputs and results. */
  keptJobs: number;
  keptJobBytes: number;
  /** Signals that one agent keeps until they are waited for. */
  signals: number;
  signalBytes: number;
  /** Failed sends and timers that one agent keeps. */
  deadLetters: number;
  deadLetterBytes: number;
  /** Leaders that may die under one message before it is set aside. */
  poisonAttempts: number;
  /** Unanswered messages on the wire from one sender to one agent. */
  windowMessages: number;
  windowBytes: number;
  /** Messages that one sender queues for one agent. */
  queuedMessages: number;
  queuedBytes: number;
  /** Entries that a leader keeps for replicants that are behind, and that it leaves uncommitted. */
  tailBytes: number;
  /** Unacknowledged entries on the wire to one replicant. */
  feedBytes: number;
  /** One piece of a snapshot. */
  chunkBytes: number;
  /** Groups that one server builds new replicants for at a time. */
  transfers: number;
  /** A stored log shorter than this is never compacted. */
  compactionBytes: number;
  /** The estimated memory of the keyed agents that one server keeps awake. */
  awakeBytes: number;
  /** A shard's replicant that has missed no more entries gets only the agents that changed. */
  catchUpEntries: number;
  /** How often an idle link shows that it lives. */
  heartbeatMs: number;
  /** The least and the most silence after which a server is suspected, but see `frozenMs`. */
  suspectMinMs: number;
  suspectMaxMs: number;
  /**
   * Takes the place of `suspectMinMs` for a server whose voucher is silent too. If `heartbeatMs` or
   * `suspectMinMs` is set, the default is `suspectMinMs`.
   */
  frozenMs: number;
  /** How long a handler may block a server before the others take its agents. */
  busyMs: number;
  /**
   * How long a handler may block `darx server` or a server of `darx launch` before its process ends.
   * The default is at least twice `busyMs` and twice `suspectMinMs`.
   */
  stuckMs: number;
  /** Silence after which a server hangs up on a client. */
  clientSilenceMs: number;
  /** How long a server that starts waits to hear from the others, and they for its voucher. */
  startGraceMs: number;
  /** How long a replicant that lives but acknowledges nothing may hold up its group. */
  lagMs: number;
  /** The default for `static timeoutMs` of an agent. */
  handlerTimeoutMs: number;
  /** The default for `static sleepAfterMs` of a keyed agent. */
  sleepAfterMs: number;
  /** The default for a call's `timeoutMs`. */
  callTimeoutMs: number;
  /** How long a call without `timeoutMs` looks for a leader. */
  unavailableMs: number;
  /** The least time for which an agent remembers an idempotency key. */
  idempotencyMs: number;
}

/** @internal */
export const DEFAULT_LIMITS: Readonly<Limits> = {
  messageBytes: 16 * MiB,
  turnBytes: 96 * MiB,
  turnSteps: 10_000,
  mailboxMessages: 10_000,
  mailboxBytes: 64 * MiB,
  outboxMessages: 50_000,
  outboxBytes: 64 * MiB,
  timers: 100_000,
  timerBytes: 64 * MiB,
  senders: 10_000,
  idempotencyKeys: 10_000,
  idempotencyDigests: 4_000_000,
  replyCacheBytes: 64 * MiB,
  events: 10_000,
  eventBytes: 16 * MiB,
  outputParts: 100_000,
  outputBytes: 32 * MiB,
  keepJobMs: 86_400_000,
  keptJobs: 10_000,
  keptJobBytes: 64 * MiB,
  signals: 1000,
  signalBytes: 16 * MiB,
  deadLetters: 100,
  deadLetterBytes: 32 * MiB,
  poisonAttempts: 4,
  windowMessages: 1024,
  windowBytes: 8 * MiB,
  queuedMessages: 200_000,
  queuedBytes: 256 * MiB,
  tailBytes: 64 * MiB,
  feedBytes: 4 * MiB,
  chunkBytes: 256 * KiB,
  transfers: 64,
  compactionBytes: 16 * KiB,
  awakeBytes: 128 * MiB,
  catchUpEntries: 50_000,
  heartbeatMs: 150,
  suspectMinMs: 600,
  suspectMaxMs: 5000,
  frozenMs: 250,
  busyMs: 5000,
  stuckMs: 30_000,
  clientSilenceMs: 60_000,
  startGraceMs: 2000,
  lagMs: 10_000,
  handlerTimeoutMs: 600_000,
  callTimeoutMs: 900_000,
  unavailableMs: 30_000,
  idempotencyMs: 600_000,
  sleepAfterMs: 30_000,
};

/** @internal Whoever has tuned the detection of failures gets no shorter silence, or earlier end, unasked. */
export function withDefaults(changes: Partial<Limits> = {}): Limits {
  const limits = { ...DEFAULT_LIMITS, ...changes };
  const tuned = changes.heartbeatMs !== undefined || changes.suspectMinMs !== undefined;
  if (tuned && changes.frozenMs === undefined) limits.frozenMs = limits.suspectMinMs;
  if (changes.stuckMs === undefined)
    limits.stuckMs = Math.max(limits.stuckMs, 2 * limits.busyMs, 2 * limits.suspectMinMs);
  return limits;
}

/** @internal Bounds that are part of the formats, and so cannot be set. */
export const FIXED_LIMITS = {
  nameBytes: 255,
  nesting: 256,
  replicas: 64,
  shards: 1024,
  labels: 16,
  labelNameBytes: 64,
  frameBytes: 256 * MiB,
} as const;
