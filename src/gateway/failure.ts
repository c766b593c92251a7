/** What a page is told of a failure. darx's own messages can name servers, files and hidden state. */
import { DarxError, type ErrorCode } from '../base/errors.js';
import { describeFailure, type Failure } from '../mapping/failure.js';

/** The gateway's own refusal, whose message is meant for the page. */
export class Refusal extends DarxError {
  constructor(
    code: ErrorCode,
    message: string,
    /** If it is the whole request that is refused. */
    readonly status = 400,
  ) {
    super(code, message, { outcome: 'not-handled' });
  }
}

/** The messages of these speak only of what the page has asked. */
const TOLD: ErrorCode[] = ['INVALID_ARGUMENT', 'FORBIDDEN', 'CANCELLED', 'SUBSCRIBER_LAGGED'];

/** These are the page's to deal with, and are not logged. */
const RETOLD: Partial<Record<ErrorCode, string>> = {
  ALREADY_HANDLED: 'A message with this idempotency key has run, and its reply is no longer kept.',
  IDEMPOTENCY_CONFLICT: 'This idempotency key was used for another message. Use a new key.',
  MAILBOX_FULL: "The agent's mailbox is full. Send more slowly.",
  UNKNOWN_AGENT: 'There is no such agent, or it has ended.',
  UNKNOWN_HANDLER: 'The agent has no such handler.',
  UNKNOWN_JOB: 'The agent has no such job, or no longer keeps it.',
};

export function failureForPage(thrown: unknown, report: (error: unknown) => void): Failure {
  const failure = describeFailure(thrown);
  const { code, outcome, fields } = failure;
  const message = (what: string) => `${what} The gateway's log has the cause.`;
  if (code === 'HANDLER_ERROR') {
    // An error of the operating system names the address or file that the handler has used.
    if (!(fields && Object.hasOwn(fields, 'syscall'))) return failure;
    report(thrown);
    return { code, name: 'Error', message: message('The handler has failed.'), fields: {} };
  }
  if (thrown instanceof Refusal || TOLD.includes(code)) return failure;
  if (!RETOLD[code]) report(thrown);
  return { code, message: RETOLD[code] ?? message(`The action has failed with ${code}.`), outcome };
}
