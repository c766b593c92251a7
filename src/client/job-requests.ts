import type { CallOptions } from '../agent/api/calls.js';
import type { AskJob } from '../agent/api/job.js';
import { hasCode } from '../base/assert.js';
import type { Messenger } from './messenger.js';

/** A client's way to a job. A read has no default deadline, since a job may take days. */
export function askJob(
  messenger: Messenger,
  name: string,
  id: string,
  { timeoutMs, signal }: CallOptions,
): AskJob {
  const { scope } = messenger.router;
  return async (verb, args) => {
    if (verb === 'cancel') return messenger.ask(name, verb, id, args, { timeoutMs, signal });
    const deadline = scope.monotonic() + (timeoutMs ?? 0);
    for (;;) {
      const leftMs = timeoutMs && Math.max(0, Math.ceil(deadline - scope.monotonic()));
      try {
        const page = await messenger.ask(name, verb, id, args, { timeoutMs: leftMs, signal });
        if (page) return page;
      } catch (error) {
        const [wanted] = args;
        if (timeoutMs !== undefined || wanted === 'status' || !hasCode(error, 'TIMEOUT'))
          throw error;
      }
    }
  };
}
