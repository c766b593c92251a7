import { status, type StatusObject } from '@grpc/grpc-js';
import { describeFailure, type FailureCode } from '../mapping/failure.js';
import { trailersOf } from '../transport/open-requests.js';

/** The status of each code. It is promised for good; docs/grpc.md has the same table. */
export const STATUS: Record<FailureCode, status> = {
  CANCELLED: status.CANCELLED,
  HANDLER_ERROR: status.UNKNOWN,
  INVALID_ARGUMENT: status.INVALID_ARGUMENT,
  NOT_REPLICABLE: status.INVALID_ARGUMENT,
  TOO_DEEP: status.INVALID_ARGUMENT,
  TIMEOUT: status.DEADLINE_EXCEEDED,
  UNKNOWN_AGENT: status.NOT_FOUND,
  UNKNOWN_HANDLER: status.NOT_FOUND,
  UNKNOWN_JOB: status.NOT_FOUND,
  UNKNOWN_SERVER: status.NOT_FOUND,
  UNKNOWN_TYPE: status.NOT_FOUND,
  ALREADY_HANDLED: status.ALREADY_EXISTS,
  CONFLICT: status.ALREADY_EXISTS,
  IDEMPOTENCY_CONFLICT: status.ALREADY_EXISTS,
  FORBIDDEN: status.PERMISSION_DENIED,
  LIMIT_EXCEEDED: status.RESOURCE_EXHAUSTED,
  MAILBOX_FULL: status.RESOURCE_EXHAUSTED,
  TOO_LARGE: status.RESOURCE_EXHAUSTED,
  INCOMPATIBLE: status.FAILED_PRECONDITION,
  SENDER_EXPIRED: status.ABORTED,
  SUBSCRIBER_LAGGED: status.OUT_OF_RANGE,
  UNSUPPORTED: status.UNIMPLEMENTED,
  CALL_CYCLE: status.INTERNAL,
  HANDLER_TIMEOUT: status.INTERNAL,
  INTERNAL: status.INTERNAL,
  LISTEN_FAILED: status.INTERNAL,
  LOAD_FAILED: status.INTERNAL,
  MIGRATION_FAILED: status.INTERNAL,
  OUTSIDE_TURN: status.INTERNAL,
  POISON_MESSAGE: status.INTERNAL,
  PROTOCOL: status.INTERNAL,
  REPLAY_DIVERGED: status.INTERNAL,
  STORAGE_FAILED: status.INTERNAL,
  ABORTED: status.UNAVAILABLE,
  CLOSED: status.UNAVAILABLE,
  UNAVAILABLE: status.UNAVAILABLE,
  AGENT_LOST: status.DATA_LOSS,
  STORAGE_DAMAGED: status.DATA_LOSS,
  UNAUTHENTICATED: status.UNAUTHENTICATED,
};

/** Clients take 8 KiB of trailers, and a byte of the message may take three. */
const MESSAGE_BYTES = 1024;
const ERROR_BYTES = 3072;

export function statusOf(thrown: unknown): StatusObject {
  const { code, message, outcome, ...error } = describeFailure(thrown);
  const metadata = trailersOf(code, outcome);
  if (code === 'HANDLER_ERROR') {
    const fitting = [error, { name: error.name }].map(asciiJson);
    metadata.set('darx-error', fitting.find(({ length }) => length <= ERROR_BYTES) ?? '{}');
  }
  // This also mends half a surrogate pair, on which grpc-js would throw.
  const bytes = Buffer.from(message);
  const details =
    bytes.toString('utf8', 0, MESSAGE_BYTES) + (bytes.length > MESSAGE_BYTES ? '…' : '');
  // A handler can make a DarxError of any code.
  return { code: Object.hasOwn(STATUS, code) ? STATUS[code] : status.UNKNOWN, details, metadata };
}

function asciiJson(value: object): string {
  const escape = (unit: string) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value).replace(/[^ -~]/g, escape);
}
