import type { CallOptions } from '../agent/api/calls.js';
import { DarxError, type Outcome } from '../base/errors.js';
import type { Link } from './link.js';

/** How long an operation without `timeoutMs` looks for a gateway. */
export const UNAVAILABLE_MS = 30_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function closedError(outcome?: Outcome): DarxError {
  return new DarxError('CLOSED', 'The connection was closed.', { outcome });
}

/** Settles as `work` does, unless `timeoutMs`, `signal` or the end of the link comes first. */
export function within<T>(
  link: Link,
  what: string,
  { timeoutMs, signal }: CallOptions,
  work: () => Promise<T>,
  outcome?: () => Outcome,
): Promise<T> {
  let stop!: () => void;
  return new Promise<T>((resolve, reject) => {
    const fail = (code: 'TIMEOUT' | 'ABORTED', text: string, cause?: unknown) =>
      reject(new DarxError(code, `${what} ${text}.`, { outcome: outcome?.(), cause }));
    const abort = () => fail('ABORTED', 'was aborted', signal!.reason);
    const close = () => reject(closedError(outcome?.()));
    const expire = () => fail('TIMEOUT', `did not end in ${timeoutMs} ms`);
    const timer = timeoutMs! <= LONGEST_TIMER_MS ? setTimeout(expire, timeoutMs) : undefined;
    signal?.addEventListener('abort', abort);
    link.onClose.add(close);
    stop = () => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
      link.onClose.delete(close);
    };
    if (link.closed) close();
    else if (signal?.aborted) abort();
    else work().then(resolve, reject);
  }).finally(stop);
}
