/** What the command does to its own process: signals, stray errors and the exit. */
import { hasCode, messageOf } from '../base/assert.js';
import { systemClock } from '../base/clock.js';
import { createLogger, type LogOptions } from '../base/logger.js';
import { reportFailure } from './failure.js';

/** The exit code after Ctrl-C, as shells have it. */
export const INTERRUPTED = 130;

/** Aborted by Ctrl-C, by SIGTERM or after `timeoutMs`. A second Ctrl-C ends the process at once. */
export function interruption(timeoutMs?: number): AbortSignal {
  const controller = new AbortController();
  if (timeoutMs) systemClock.after(timeoutMs, () => controller.abort());
  process.on('SIGTERM', () => controller.abort());
  process.on('SIGINT', () => {
    // npm passes on a Ctrl-C that the terminal has sent here too, so the two come together.
    setTimeout(() => process.on('SIGINT', () => process.exit(INTERRUPTED)), 500).unref();
    controller.abort();
  });
  return controller.signal;
}

export function aborted(signal: AbortSignal): Promise<undefined> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve(undefined);
    else signal.addEventListener('abort', () => resolve(undefined), { once: true });
  });
}

/** A reader that goes away, as `head` does, is no failure. */
export function ignoreClosedOutput(): void {
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code !== 'EPIPE') process.exitCode = 1;
    });
  }
}

/**
 * One agent's stray error must not take down all the others, and cannot have touched replicated
 * state. A broken invariant of darx itself can have, so it ends the process and a backup takes over.
 */
export function surviveStrayErrors(source: string, options: () => LogOptions | undefined): void {
  const handle = (kind: string) => (error: unknown) => {
    if (hasCode(error, 'INTERNAL')) {
      error.message = error.stack ?? error.message;
      process.exit(reportFailure(error, options()?.format === 'json'));
    }
    const stack = error instanceof Error ? error.stack : undefined;
    const code = hasCode(error, 'OUTSIDE_TURN') ? error.code : undefined;
    createLogger(source, options()).error(`Ignored ${kind}: ${describe(error)}`, { code, stack });
  };
  process.on('uncaughtException', handle('an uncaught exception'));
  process.on('unhandledRejection', handle('an unhandled rejection'));
}

/** Even reading an error's message can throw, and here that would end the process. */
function describe(error: unknown): string {
  try {
    return messageOf(error);
  } catch {
    return 'a value that is not an Error';
  }
}

/** Exits once the output is written, whatever timers or sockets agent code has left open. */
export async function exit(code: number): Promise<never> {
  // Lets the logger's stream hand over its last lines.
  await new Promise((resolve) => setImmediate(resolve));
  for (const stream of [process.stdout, process.stderr]) {
    await new Promise((resolve) => stream.write('', resolve));
  }
  process.exit(code || process.exitCode);
}
