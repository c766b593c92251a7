import type { Message, Reply } from '../agent/ledger/entry.js';
import type { Timer } from '../base/clock.js';
import { DarxError, type ErrorCode } from '../base/errors.js';

/** A message in a stream, from when it is submitted until it is answered or fails. */
export class Outgoing {
  /** Whether a server may have taken it through a channel that has since closed. */
  maybe = false;
  inFlight = false;
  done = false;
  /** Whether it has gone another way. It keeps its place, so that no later one passes it. */
  diverted = false;
  /** Whether it keeps its place, but may not leave yet. */
  gated = false;
  /** Its own deadline, if it has one. */
  timer: Timer | undefined;

  constructor(
    readonly message: Message,
    readonly since: number,
    readonly settle: (result: Reply | DarxError) => void,
  ) {}

  /** An error that says whether the message may have been handled. */
  error(code: ErrorCode, text: string, cause: unknown): DarxError {
    const unsure = this.maybe || this.inFlight || this.diverted;
    const outcome = unsure ? 'unknown' : 'not-handled';
    const fate = unsure ? 'The message may have been handled.' : 'The message was not handled.';
    return new DarxError(code, `${text} ${fate}`, { outcome, cause });
  }
}
