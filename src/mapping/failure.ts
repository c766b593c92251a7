/** Errors as plain data, for callers that do not use the darx client. No protocol is assumed. */
import { messageOf } from '../base/assert.js';
import { DarxError, type ErrorCode, type Outcome } from '../base/errors.js';
import { toTaggedJson } from './tagged-json.js';

export type FailureCode = ErrorCode | 'HANDLER_ERROR';

/** What a handler threw, in tagged JSON: an Error's `name` and `fields`, or else the `value`. */
interface HandlerDetails {
  name?: string;
  fields?: unknown;
  value?: unknown;
}

export interface Failure<Code = FailureCode> extends HandlerDetails {
  code: Code;
  message: string;
  outcome?: Outcome;
}

/** A message can quote a stack, as darx's own does for a thrown object that holds an error. */
const STACK_FRAMES = /\n +at [^\n]*:\d+:\d+\)?/g;

/** Wraps what a user's handler threw, so that it is not taken for a fault of darx. */
export class HandlerError extends Error {
  readonly details: HandlerDetails;

  constructor(thrown: unknown) {
    if (thrown instanceof Error) super(thrown.message.replace(STACK_FRAMES, ''), { cause: thrown });
    else super(typeof thrown === 'string' ? thrown : 'The handler threw what is no Error.');
    this.details = detailsOf(thrown);
  }
}

/** For the `catch` of a message: whatever is not darx's own error came from the handler. */
export function blameHandler(thrown: unknown): never {
  throw thrown instanceof DarxError ? thrown : new HandlerError(thrown);
}

export function describeFailure(thrown: unknown): Failure {
  if (thrown instanceof DarxError) {
    return { code: thrown.code, message: thrown.message, outcome: thrown.outcome };
  }
  if (thrown instanceof HandlerError) {
    return { code: 'HANDLER_ERROR', message: thrown.message, ...thrown.details };
  }
  return { code: 'INTERNAL', message: messageOf(thrown) };
}

function detailsOf(thrown: unknown): HandlerDetails {
  if (!(thrown instanceof Error)) return { value: toTaggedJson(thrown) };
  const fields = Object.entries(thrown).filter(
    ([key, value]) => !['name', 'message', 'stack'].includes(key) && !(value instanceof Error),
  );
  return { name: thrown.name, fields: toTaggedJson(Object.fromEntries(fields)) };
}
