/** A client's way to jobs. A read has no default deadline, since a job may take days. */
import type { CallOptions } from '../agent/api/calls.js';
import type { AskJob } from '../agent/api/job.js';
import { onAbort } from '../base/abort.js';
import { hasCode } from '../base/assert.js';
import type { Timer } from '../base/clock.js';
import { DarxError } from '../base/errors.js';
import type { Messenger } from './messenger.js';

/** A leader is not told when a reader leaves, so one that soon comes back takes up the same read. */
const LINGER_MS = 5000;

interface SharedRead {
  readonly readers: Set<{ resolve(page: unknown): void; reject(error: unknown): void }>;
  readonly abandon: AbortController;
  linger?: Timer;
}

export function askJob(
  messenger: Messenger,
  name: string,
  id: string,
  { timeoutMs, signal }: CallOptions,
): AskJob {
  const { scope } = messenger.router;
  return async (verb, args, left) => {
    if (verb === 'cancel' || args[0] === 'status')
      return messenger.ask(name, verb, id, args, { timeoutMs, signal });
    const deadline = scope.monotonic() + (timeoutMs ?? 0);
    for (;;) {
      const leftMs = timeoutMs && Math.max(0, Math.ceil(deadline - scope.monotonic()));
      try {
        const page = await (timeoutMs === undefined
          ? messenger.sharedReads.read(name, id, args, [signal, left])
          : messenger.ask(name, verb, id, args, { timeoutMs: leftMs, signal }));
        if (page) return page;
      } catch (error) {
        if (timeoutMs !== undefined || !hasCode(error, 'TIMEOUT')) throw error;
      }
    }
  };
}

/** All who wait for the same result or part of an output share one read, as a gateway's pages do. */
export class SharedReads {
  private readonly open = new Map<string, SharedRead>();

  constructor(private readonly messenger: Messenger) {}

  async read(
    name: string,
    id: string,
    query: unknown[],
    signals: (AbortSignal | undefined)[],
  ): Promise<unknown> {
    const aborted = ({ reason: cause }: AbortSignal) =>
      new DarxError('ABORTED', `A read of job "${id}" of "${name}" was aborted.`, { cause });
    const given = signals.filter((signal) => signal !== undefined);
    for (const signal of given) if (signal.aborted) throw aborted(signal);
    const key = JSON.stringify([name, id, query]);
    const shared = this.open.get(key) ?? this.begin(key, name, id, query);
    shared.linger?.cancel();
    let unlisten: (() => void)[] = [];
    return new Promise((resolve, reject) => {
      const reader = { resolve, reject };
      const leave = (signal: AbortSignal): void => {
        reject(aborted(signal));
        if (!shared.readers.delete(reader) || shared.readers.size > 0) return;
        shared.linger = this.messenger.router.scope.after(LINGER_MS, () => {
          this.open.delete(key);
          shared.abandon.abort();
        });
      };
      shared.readers.add(reader);
      unlisten = given.map((signal) => onAbort(signal, () => leave(signal)));
    }).finally(() => unlisten.forEach((stop) => stop()));
  }

  private begin(key: string, name: string, id: string, query: unknown[]): SharedRead {
    const shared: SharedRead = { readers: new Set(), abandon: new AbortController() };
    const end = (how: 'resolve' | 'reject') => (outcome: unknown) => {
      if (this.open.get(key) === shared) this.open.delete(key);
      shared.linger?.cancel();
      for (const reader of shared.readers) reader[how](outcome);
      shared.readers.clear();
    };
    this.open.set(key, shared);
    this.messenger
      .ask(name, 'read', id, query, { signal: shared.abandon.signal })
      .then(end('resolve'), end('reject'));
    return shared;
  }
}
