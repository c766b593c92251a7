import { describeFailure, type Failure, type FailureCode } from '../mapping/failure.js';

/** What only HTTP can get wrong. */
type HttpCode = 'FORBIDDEN' | 'NOT_FOUND' | 'METHOD_NOT_ALLOWED' | 'UNSUPPORTED_MEDIA_TYPE';

/** The status of each code. It is promised for good; docs/http.md has the same table. */
export const STATUS: Record<FailureCode | HttpCode, number> = {
  INVALID_ARGUMENT: 400,
  NOT_REPLICABLE: 400,
  TOO_DEEP: 400,
  UNAUTHENTICATED: 401,
  FORBIDDEN: 403,
  NOT_FOUND: 404,
  UNKNOWN_AGENT: 404,
  UNKNOWN_HANDLER: 404,
  UNKNOWN_JOB: 404,
  UNKNOWN_SERVER: 404,
  UNKNOWN_TYPE: 404,
  METHOD_NOT_ALLOWED: 405,
  CONFLICT: 409,
  CANCELLED: 409,
  ALREADY_HANDLED: 409,
  IDEMPOTENCY_CONFLICT: 409,
  SENDER_EXPIRED: 409,
  AGENT_LOST: 410,
  TOO_LARGE: 413,
  UNSUPPORTED_MEDIA_TYPE: 415,
  HANDLER_ERROR: 422,
  LIMIT_EXCEEDED: 429,
  MAILBOX_FULL: 429,
  CALL_CYCLE: 500,
  HANDLER_TIMEOUT: 500,
  INTERNAL: 500,
  LISTEN_FAILED: 500,
  LOAD_FAILED: 500,
  MIGRATION_FAILED: 500,
  OUTSIDE_TURN: 500,
  POISON_MESSAGE: 500,
  REPLAY_DIVERGED: 500,
  STORAGE_DAMAGED: 500,
  STORAGE_FAILED: 500,
  SUBSCRIBER_LAGGED: 500,
  UNSUPPORTED: 501,
  INCOMPATIBLE: 502,
  PROTOCOL: 502,
  ABORTED: 503,
  CLOSED: 503,
  UNAVAILABLE: 503,
  TIMEOUT: 504,
};

/** A refusal that has no `DarxError` code. The listener makes a response of it. */
export class HttpError extends Error {
  constructor(
    readonly code: HttpCode,
    message: string,
  ) {
    super(message);
  }
}

/** The `error` of a response. */
export function describeHttpFailure(thrown: unknown): Failure<FailureCode | HttpCode> {
  if (thrown instanceof HttpError) return { code: thrown.code, message: thrown.message };
  return describeFailure(thrown);
}
