import { DarxError } from '../../api.js';

export function abortedError(what: string, signal: AbortSignal): DarxError {
  return new DarxError('ABORTED', `${what} was aborted by its signal.`, { cause: signal.reason });
}

export function closedError(label: string, cause?: DarxError): DarxError {
  const why = cause ? ` ${cause.message}` : '';
  return new DarxError('CLOSED', `The ${label} is closed.${why} Open it again to use it.`, {
    cause,
  });
}

export function hasCode(error: unknown, ...codes: DarxError['code'][]): error is DarxError {
  return error instanceof DarxError && codes.includes(error.code);
}

/** Whether trying again is of no use, since the agent or the client is gone. */
export function isFatal(error: unknown): error is DarxError {
  return hasCode(error, 'UNKNOWN_AGENT', 'AGENT_LOST', 'UNAUTHENTICATED', 'CLOSED');
}
