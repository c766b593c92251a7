/** What went wrong. Codes are stable; docs/errors.md explains each. */
export type ErrorCode =
  | 'ABORTED'
  | 'AGENT_LOST'
  | 'ALREADY_HANDLED'
  | 'CALL_CYCLE'
  | 'CANCELLED'
  | 'CLOSED'
  | 'CONFLICT'
  | 'FORBIDDEN'
  | 'HANDLER_TIMEOUT'
  | 'IDEMPOTENCY_CONFLICT'
  | 'INCOMPATIBLE'
  | 'INTERNAL'
  | 'INVALID_ARGUMENT'
  | 'LIMIT_EXCEEDED'
  | 'LISTEN_FAILED'
  | 'LOAD_FAILED'
  | 'MAILBOX_FULL'
  | 'MIGRATION_FAILED'
  | 'NOT_REPLICABLE'
  | 'OUTSIDE_TURN'
  | 'POISON_MESSAGE'
  | 'PROTOCOL'
  | 'REPLAY_DIVERGED'
  | 'SENDER_EXPIRED'
  | 'STORAGE_DAMAGED'
  | 'STORAGE_FAILED'
  | 'SUBSCRIBER_LAGGED'
  | 'TIMEOUT'
  | 'TOO_DEEP'
  | 'TOO_LARGE'
  | 'UNAUTHENTICATED'
  | 'UNAVAILABLE'
  | 'UNKNOWN_AGENT'
  | 'UNKNOWN_HANDLER'
  | 'UNKNOWN_JOB'
  | 'UNKNOWN_SERVER'
  | 'UNKNOWN_TYPE'
  | 'UNSUPPORTED';

/** What became of a message that ended without an answer. */
export type Outcome = 'not-handled' | 'unknown';

/** Every failure of darx itself. A handler's own error reaches its caller as it was thrown. */
export class DarxError extends Error {
  override readonly name = 'DarxError';
  readonly code: ErrorCode;
  /**
   * Set when a call or send ends without an answer: `'not-handled'` if the message surely never
   * ran and never will, `'unknown'` if it may have run or may yet.
   */
  readonly outcome?: Outcome;

  constructor(code: ErrorCode, message: string, options?: { outcome?: Outcome; cause?: unknown }) {
    super(message, options?.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    if (options?.outcome) this.outcome = options.outcome;
  }
}
