/** What a page is told of a failure. darx's own messages can name servers, files and hidden state. */
import { DarxError, type ErrorCode } from '../base/errors.js';
import {
  blameHandler,
  describeFailure,
  type Failure,
  type HandlerError,
} from '../mapping/failure.js';
import { toTaggedJson } from '../mapping/tagged-json.js';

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

/** The INVALID_ARGUMENT of a handler's own use of darx. It quotes the value, which may be hidden state. */
class Misuse extends DarxError {}

/** For the `catch` of a message or a job's result. A refusal of the page's own arguments has an outcome. */
export function blameAgent(thrown: unknown): never {
  if (thrown instanceof DarxError && thrown.code === 'INVALID_ARGUMENT' && !thrown.outcome)
    throw new Misuse(thrown.code, thrown.message, { cause: thrown });
  blameHandler(thrown);
}

/** The messages of these speak only of what the page has asked. */
const TOLD: ErrorCode[] = ['INVALID_ARGUMENT', 'FORBIDDEN', 'SUBSCRIBER_LAGGED'];

/** These are the page's to deal with, and are not logged. */
const RETOLD: Partial<Record<ErrorCode, string>> = {
  ALREADY_HANDLED: 'A message with this idempotency key has run, and its reply is no longer kept.',
  CANCELLED: 'The work was cancelled.',
  IDEMPOTENCY_CONFLICT: 'This idempotency key was used for another message. Use a new key.',
  MAILBOX_FULL: "The agent's mailbox is full. Send more slowly.",
  UNKNOWN_AGENT: 'There is no such agent, or it has ended.',
  UNKNOWN_HANDLER: 'The agent has no such handler.',
  UNKNOWN_JOB: 'The agent has no such job, or no longer keeps it.',
};

export function failureForPage(thrown: unknown, report: (error: unknown) => void): Failure {
  const failure = describeFailure(thrown);
  const { code, outcome } = failure;
  const message = (what: string) => `${what} The gateway's log has the cause.`;
  if (code === 'HANDLER_ERROR') {
    const { cause: error } = thrown as HandlerError;
    if (!(error instanceof Error)) return failure;
    const hadStack = failure.message !== error.message;
    if (!hadStack && !tellsOfBackEnd(error)) return { ...failure, fields: fieldsForPage(error) };
    report(thrown);
    return { code, name: 'Error', message: message('The handler has failed.'), fields: {} };
  }
  const told = TOLD.includes(code) && !(thrown instanceof Misuse);
  if (told || thrown instanceof Refusal) return failure;
  if (!RETOLD[code]) report(thrown);
  return { code, message: RETOLD[code] ?? message(`The action has failed with ${code}.`), outcome };
}

/**
 * An error of the operating system names an address or a file, and one of the AI SDK has the model's
 * URL and its endpoint's answer. An error that quotes the message of such a cause says as much.
 */
function tellsOfBackEnd(error: Error): boolean {
  const isPrivate = (one: Error) => Object.hasOwn(one, 'syscall') || one.name.startsWith('AI_');
  // A decoded error has no cycles.
  const within = (one: Error): Error[] =>
    Object.getOwnPropertyNames(one)
      .flatMap((key) => errorsIn(Reflect.get(one, key)))
      .flatMap((inner) => [inner, ...within(inner)]);
  const isQuoted = (one: Error) => one.message !== '' && error.message.includes(one.message);
  return isPrivate(error) || within(error).some((one) => isPrivate(one) && isQuoted(one));
}

function fieldsForPage(error: Error): unknown {
  const shown = Object.entries(error).filter(
    ([key, value]) =>
      !['name', 'message', 'stack', 'cause'].includes(key) && errorsIn(value).length === 0,
  );
  return toTaggedJson(Object.fromEntries(shown));
}

function errorsIn(field: unknown): Error[] {
  return [field].flat().filter((one) => one instanceof Error);
}
