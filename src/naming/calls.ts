/** What the clients of both name services share: calls that wait, their bounds, and the retries. */
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { backoffMs } from '../base/scope.js';
import type { NameRecord, NameService, NameWatcher, SwapResult } from './name-service.js';

/** A key and its value together. Well within what etcd takes in one request. */
export const RECORD_BYTES = 512 * 1024;

/** A get or a swap that waits for its result. */
export interface Call {
  key: string;
  /** Undefined for a get. */
  expected: number | undefined;
  value: Uint8Array | undefined;
  /** At least the size of key and value on the wire. */
  bytes: number;
  resolve(result: SwapResult): void;
  reject(error: DarxError): void;
}

/** Checks calls, and gathers those of one tick of the event loop for the back end to send. */
export abstract class BatchingNameService implements NameService {
  /** Calls that are not sent yet, oldest first. */
  protected waiting: Call[] = [];
  protected closed = false;
  private sendDue = false;

  constructor(protected readonly env: Env) {}

  abstract watch(watcher: NameWatcher): void;

  /** Takes from `waiting` what can be sent now. */
  protected abstract send(): void;

  /** Lets go of connections and timers, and rejects the calls that were sent. */
  protected abstract shutDown(error: DarxError): void;

  async get(key: string): Promise<NameRecord | undefined> {
    return (await this.enqueue(key, undefined, undefined)).record;
  }

  swap(key: string, expected: number, value: Uint8Array | undefined): Promise<SwapResult> {
    return this.enqueue(key, expected, value);
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.rejectWaiting(closedError());
    this.shutDown(closedError());
  }

  protected rejectWaiting(error: DarxError): void {
    for (const call of this.waiting.splice(0)) call.reject(error);
  }

  private enqueue(key: string, expected: Call['expected'], value: Call['value']) {
    return new Promise<SwapResult>((resolve, reject) => {
      if (this.closed) throw closedError();
      const bytes = checkedSize(key, expected, value);
      this.waiting.push({ key, expected, value, bytes, resolve, reject });
      if (this.sendDue) return;
      this.sendDue = true;
      this.env.clock.defer(() => {
        this.sendDue = false;
        if (!this.closed) this.send();
      });
    });
  }
}

/** The result of a swap that took place at `revision`. */
export function swappedAt({ key, value }: Call, revision: number): SwapResult {
  return { swapped: true, record: value && { key, value, revision } };
}

/** The wait before trying again: short, since view changes wait, and spread out over servers. */
export function reconnectMs(env: Env, failures: number): number {
  return backoffMs(failures, 25, 500) * (0.5 + env.random() / 2);
}

/** Splits a list into runs of about `mostBytes`. */
export function* runsOf<T>(
  items: Iterable<T>,
  mostBytes: number,
  sizeOf: (item: T) => number,
): Generator<T[], undefined> {
  let run: T[] = [];
  let bytes = 0;
  for (const item of items) {
    run.push(item);
    bytes += sizeOf(item);
    if (bytes < mostBytes) continue;
    yield run;
    run = [];
    bytes = 0;
  }
  if (run.length > 0) yield run;
}

function checkedSize(key: string, expected: Call['expected'], value: Call['value']): number {
  // UTF-8 has no form for half a surrogate pair, so two such keys would become one.
  if (/\p{Surrogate}/u.test(key)) {
    throw new DarxError('INVALID_ARGUMENT', `The key ${JSON.stringify(key)} is not valid Unicode.`);
  }
  if (expected !== undefined && !(Number.isSafeInteger(expected) && expected >= 0)) {
    throw new DarxError('INVALID_ARGUMENT', `${expected} is not a revision.`);
  }
  const bytes = Buffer.byteLength(key) + (value?.length ?? 0);
  if (bytes > RECORD_BYTES) {
    throw new DarxError(
      'TOO_LARGE',
      `The record ${JSON.stringify(key.slice(0, 300))} takes ${bytes} bytes, and the name service holds at most ${RECORD_BYTES} under one key.`,
    );
  }
  return bytes;
}

function closedError(): DarxError {
  return new DarxError('CLOSED', 'The connection to the name service was closed.');
}
