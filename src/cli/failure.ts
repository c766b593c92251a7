import { messageOf } from '../base/assert.js';
import { DarxError, type ErrorCode } from '../base/errors.js';
import { printable } from '../base/logger.js';

/** What the process's exit code means. docs/cli.md promises these. */
export const EXIT = {
  failed: 1,
  usage: 2,
  unreachable: 3,
  notFound: 4,
  outcomeUnknown: 5,
  unauthenticated: 6,
} as const;

const EXIT_BY_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: EXIT.usage,
  UNAVAILABLE: EXIT.unreachable,
  TIMEOUT: EXIT.unreachable,
  UNKNOWN_AGENT: EXIT.notFound,
  UNKNOWN_HANDLER: EXIT.notFound,
  UNKNOWN_JOB: EXIT.notFound,
  UNKNOWN_SERVER: EXIT.notFound,
  UNKNOWN_TYPE: EXIT.notFound,
  UNAUTHENTICATED: EXIT.unauthenticated,
};

/** The command line, the environment or the config file asks for something impossible. */
export function usageError(message: string): DarxError {
  return new DarxError('INVALID_ARGUMENT', message);
}

/** Writes one line to standard error, and returns the exit code. */
export function reportFailure(error: unknown, json: boolean): number {
  const ours = error instanceof DarxError ? error : undefined;
  const name = error instanceof Error ? error.name : 'Error';
  const message = messageOf(error);
  const unsure = ours?.outcome === 'unknown';
  const line = json
    ? JSON.stringify({ error: { name, code: ours?.code, message, outcome: ours?.outcome } })
    : `darx: ${ours ? `${message} (${ours.code}${unsure ? ', outcome unknown' : ''})` : `${name}: ${message}`}`;
  process.stderr.write(`${printable(line)}\n`);
  return unsure ? EXIT.outcomeUnknown : ((ours && EXIT_BY_CODE[ours.code]) ?? EXIT.failed);
}
