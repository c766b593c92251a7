/**
 * A job's output as the SDK's UI message stream. That stream can take back no less than a step, so
 * a retraction drops the current step, and whatever of it still stands is sent again. Requests that
 * overlap share one step, so that all which may yet be retracted is in the current one.
 */
import type { UIMessageChunk } from 'ai';
import type { Job, OutputPart } from '../agent/api/job.js';
import { hasCode } from '../base/assert.js';
import { checkKeys, invalid } from '../base/check.js';

/** Options of `uiMessageStream`. */
export interface UIMessageStreamOptions {
  /**
   * Sends a retraction as `reset-step`, on which a page with ai 7.1.5 removes the step. A page with ai 6
   * fails on that chunk, so by default the step stays and gets a part of the type `data-retracted`.
   */
  resetStep?: boolean;
  /** The text that the page gets if the job fails. By default it says nothing of the cause. */
  onError?: (error: unknown) => string;
}

/**
 * The job's output from its start, as one message whose id is the job's. It ends with `finish`, or
 * with `abort` or `error` if the job is cancelled or fails. To stop reading does not cancel the job.
 *
 * @example
 * ```ts
 * const job = await darx.task(Chat, id).begin.ask(question);
 * return createUIMessageStreamResponse({ stream: uiMessageStream(job) });
 * ```
 */
export function uiMessageStream(
  job: Job,
  options: UIMessageStreamOptions = {},
): ReadableStream<UIMessageChunk> {
  if (typeof job?.output !== 'function') throw invalid('The source of a UI stream', 'a job', job);
  checkKeys("A UI stream's options", options, ['resetStep', 'onError']);
  const output = job.output()[Symbol.asyncIterator]();
  let cancelled = false;
  const chunks = messageOf(job, output, () => cancelled, options);
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await chunks.next();
      if (cancelled) return;
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel() {
      cancelled = true;
      // This ends a read that waits, which `chunks.return` would only queue behind.
      void output.return?.();
    },
  });
}

async function* messageOf(
  job: Job,
  output: AsyncIterator<OutputPart>,
  readerHasLeft: () => boolean,
  { resetStep = false, onError = () => 'An error occurred.' }: UIMessageStreamOptions,
): AsyncGenerator<UIMessageChunk, void> {
  yield { type: 'start', messageId: job.id };
  try {
    const steps = new StepWriter(resetStep);
    for await (const part of partsOf(job, output)) yield* steps.take(part);
    if (readerHasLeft()) return;
    await job.result();
    yield { type: 'finish' };
  } catch (error) {
    const cancelled = hasCode(error, 'CANCELLED');
    yield cancelled ? { type: 'abort' } : { type: 'error', errorText: onError(error) };
  }
}

/** Leaves out what was retracted before the reader came. */
async function* partsOf(job: Job, output: AsyncIterator<OutputPart>): AsyncGenerator<OutputPart> {
  const { lastSerial } = await job.status();
  const past = new Map<number, OutputPart>();
  for await (const part of { [Symbol.asyncIterator]: () => output }) {
    if (part.serial > lastSerial) yield part;
    else if ('value' in part) past.set(part.serial, part);
    else for (const serial of part.retracts) past.delete(serial);
    if (part.serial === lastSerial) yield* past.values();
  }
}

const CHUNK_TYPE =
  /^((text|reasoning|tool|source|data)-.+|(start|finish)-step|file|message-metadata)$/;
const RESET_STEP = { type: 'reset-step' } as unknown as UIMessageChunk;

class StepWriter {
  /** The current step's chunks, by serial. */
  private readonly sent = new Map<number, UIMessageChunk>();
  private requests = 0;
  /** A step is begun by its first chunk, so that a request which fails leaves no empty one. */
  private begun = false;

  constructor(private readonly resetStep: boolean) {}

  *take(part: OutputPart): Generator<UIMessageChunk> {
    if ('retracts' in part) return yield* this.retract(part.retracts);
    const chunk = chunkOf(part.value);
    if (chunk.type === 'start-step') this.requests++;
    else if (chunk.type !== 'finish-step') yield* this.send(part.serial, chunk);
    else if (--this.requests === 0 && this.begun) {
      this.begun = false;
      yield chunk;
    }
  }

  private *send(serial: number, chunk: UIMessageChunk): Generator<UIMessageChunk> {
    if (this.requests > 0 && !this.begun) {
      this.begun = true;
      this.sent.clear();
      yield { type: 'start-step' };
    }
    this.sent.set(serial, chunk);
    yield chunk;
  }

  private *retract(serials: number[]): Generator<UIMessageChunk> {
    if (serials.filter((serial) => this.sent.delete(serial)).length === 0) return;
    if (this.resetStep) yield RESET_STEP;
    else {
      yield { type: 'data-retracted', data: {} };
      yield { type: 'finish-step' };
      yield { type: 'start-step' };
    }
    yield* this.sent.values();
  }
}

function chunkOf(value: unknown): UIMessageChunk {
  const type = (value as { type?: unknown } | null | undefined)?.type;
  const isChunk = typeof type === 'string' && CHUNK_TYPE.test(type);
  return isChunk ? (value as UIMessageChunk) : { type: 'data-output', data: value ?? null };
}
