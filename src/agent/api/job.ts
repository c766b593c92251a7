import { checkCount, checkKeys, checkName } from '../../base/check.js';
import { decodeError, decodeValue } from '../../base/codec.js';
import { errorOf, isFailure, type Reply } from '../ledger/entry.js';
import type { StoredPart } from '../ledger/jobs.js';
import type { HandlerName } from './calls.js';

/** How a job stands. */
export interface JobStatus {
  id: string;
  handler: string;
  state: 'queued' | 'running' | 'waiting' | 'done' | 'failed' | 'cancelled';
  /** Who began it, if a gateway said. */
  caller?: string;
  begunAt: number;
  endedAt?: number;
  /** The serial of the latest part of its output, or 0. */
  lastSerial: number;
  /** While it is waiting: the signals that would wake it, and when it wakes by itself. */
  waitsFor?: { signals: string[]; until?: number };
}

/** A value that a job has emitted, or the word that some earlier ones do not count. */
export type OutputPart<Value = unknown> =
  { serial: number; value: Value } | { serial: number; retracts: number[] };

/**
 * A message that was begun. Anyone who has its id can attach to it, until `keepJobMs` after its end.
 * From then on each method fails with UNKNOWN_JOB.
 */
export interface Job<Result = unknown> {
  readonly id: string;
  status(): Promise<JobStatus>;
  /**
   * The parts after the serial `after`, once each and in order, until the job has ended. It does not
   * say how the job ended: `result` does.
   */
  output<Value = unknown>(options?: { after?: number }): AsyncIterable<OutputPart<Value>>;
  /** Waits for the end, however far off. Gives the handler's reply, or rejects with its error. */
  result(): Promise<Result>;
  /**
   * A queued job never runs, and a running one gets CANCELLED at its current step. Resolves once the
   * group holds the request. It does nothing to a job that has ended, or has been cancelled before.
   */
  cancel(): Promise<void>;
}

/** The handlers of `T`, each resolving with a job once the group holds the message. */
export type Begins<T> = {
  readonly [K in HandlerName<T>]: T[K] extends (...args: infer Args) => infer Reply
    ? (...args: Args) => Promise<Job<Awaited<Reply>>>
    : never;
};

/** @internal What a reader wants, and waits for. */
export type JobQuery = [wanted: 'status' | 'result' | 'output', after: number];

/** @internal The answer to a query. A client that has waited for long gets none, and asks again. */
export interface JobPage {
  status: JobStatus;
  parts: StoredPart[];
  reply: Reply;
}

/** @internal Sends a command about the job, as a client or as a step of a turn. Once `left` aborts it may fail. */
export type AskJob = (
  verb: 'read' | 'cancel',
  args: unknown[],
  left?: AbortSignal,
) => Promise<unknown>;

/** @internal */
export function jobHandle<Result>(id: string, ask: AskJob): Job<Result> {
  checkName("A job's id", id);
  const read = (...query: JobQuery): Promise<JobPage> => ask('read', query) as Promise<JobPage>;
  const result = (): Promise<Result> =>
    read('result', 0).then(({ reply }) => {
      if (isFailure(reply)) throw decodeError(errorOf(reply));
      return decodeValue(reply!) as Result;
    });
  async function* partsAfter<Value>(
    after: number,
    left: AbortSignal,
  ): AsyncGenerator<OutputPart<Value>> {
    for (let serial = after; ;) {
      let page: JobPage;
      try {
        page = (await ask('read', ['output', serial], left)) as JobPage;
      } catch (error) {
        if (left.aborted) return;
        throw error;
      }
      const { status, parts } = page;
      for (const part of parts) {
        serial++;
        yield Array.isArray(part)
          ? { serial, retracts: [...part] }
          : { serial, value: decodeValue(part) as Value };
      }
      if (status.endedAt !== undefined && serial >= status.lastSerial) return;
    }
  }
  /** A generator's own `return` would queue behind a read, which lasts for as long as the job is quiet. */
  function follow<Value>(after: number): AsyncGenerator<OutputPart<Value>> {
    const leaving = new AbortController();
    const parts = partsAfter<Value>(after, leaving.signal);
    const end = parts.return.bind(parts);
    parts.return = (value) => {
      leaving.abort();
      return end(value);
    };
    return parts;
  }
  return {
    id,
    status: () => read('status', 0).then(({ status }) => status),
    output: (options = {}) =>
      follow(checkCount('after', checkKeys('Output options', options, ['after']).after ?? 0, 0)),
    result,
    cancel: () => ask('cancel', []) as Promise<void>,
  };
}
