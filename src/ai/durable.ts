/**
 * The SDK's loop runs in the handler, and so again in every replay. Only its requests to the model
 * are effects. An effect emits the tokens as they come and records the whole answer, which the SDK
 * then gets at once: it never acts on half an answer that a takeover would replace.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { LanguageModel, UIMessageChunk } from 'ai';
import type { EffectContext, TaskContext } from '../agent/api/task-context.js';
import { hasCode } from '../base/assert.js';
import { checkKeys, invalid } from '../base/check.js';
import {
  recordGenerated,
  recordStream,
  reviveGenerated,
  reviveStream,
  type Request,
} from './answer.js';
import { chunksOfResults } from './chunks.js';
import { recordFailure, reviveFailure, type Failure, type Retry } from './failure.js';
import type { CallOptions, Content, Model, StreamPart, Streamed } from './model.js';

/** Options of `durable`. */
export interface DurableOptions {
  /** Whether what the model says becomes the job's output. The default is true. */
  output?: boolean;
}

/**
 * Makes each request to the model an effect, for `generateText`, `streamText` and whatever else in
 * the AI SDK takes a model. After a takeover only the request that was in flight is made again. Tools
 * run in the handler, so they may change `state` and use `ctx`.
 *
 * In a job, the tokens become its output, as chunks of the SDK's UI message stream. A cancel aborts
 * the request, and from then on the model fails with CANCELLED. The SDK's `maxRetries` applies.
 *
 * @example
 * ```ts
 * const { text } = await generateText({ model: durable(this.ctx, model), tools, prompt });
 * ```
 */
export function durable<M extends Exclude<LanguageModel, string>>(
  ctx: TaskContext,
  model: M,
  options: DurableOptions = {},
): M {
  checkContext(ctx);
  if (typeof model?.doGenerate !== 'function') {
    throw invalid('A durable model', "a provider's language model, such as gateway(id)", model);
  }
  const { output = true } = checkKeys("A durable model's options", options, ['output']);
  if (typeof output !== 'boolean') throw invalid('output', 'true or false', output);
  // The SDK's versions of the interface agree in all that is read here.
  return new DurableModel(ctx, model as Model, output) as Model as M;
}

export function checkContext(ctx: TaskContext): void {
  if (typeof ctx?.effect !== 'function') throw invalid('The first argument', 'this.ctx', ctx);
}

type Answer = { content: (Content | StreamPart)[] };
type Recorder<A> = (model: Model, request: Request) => Promise<A>;
type Outcome<A> = { answer: A } | { failure: Failure };

class DurableModel implements Model {
  readonly specificationVersion: Model['specificationVersion'];
  readonly provider: string;
  readonly modelId: string;
  readonly #ctx: TaskContext;
  readonly #model: Model;
  readonly #output: boolean;
  /** A model that is made after a cancel serves the handler's compensation. */
  readonly #outlivesCancel: boolean;
  /** The tool calls that the output shows without a result. */
  readonly #calls = new Set<string>();
  /** Set for the moment in which the SDK may repeat a request that has failed. */
  #retry: Retry | undefined;

  constructor(ctx: TaskContext, model: Model, output: boolean) {
    this.specificationVersion = model.specificationVersion;
    this.provider = model.provider;
    this.modelId = model.modelId;
    this.#ctx = ctx;
    this.#model = model;
    this.#output = output;
    this.#outlivesCancel = ctx.cancellation() !== undefined;
  }

  get supportedUrls(): Model['supportedUrls'] {
    return this.#model.supportedUrls;
  }

  async doGenerate(options: CallOptions) {
    const repeated = this.#retry !== undefined;
    try {
      return reviveGenerated(await this.#request(options, recordGenerated));
    } catch (error) {
      // Under any other name the SDK would wrap it, and the job would not count as cancelled.
      if (repeated && hasCode(error, 'CANCELLED')) Object.assign(error!, { name: 'AbortError' });
      throw error;
    }
  }

  async doStream(options: CallOptions): Promise<Streamed> {
    try {
      return reviveStream(await this.#request(options, recordStream));
    } catch (error) {
      if (!hasCode(error, 'CANCELLED')) throw error;
      // streamText only reports what is thrown here, but it fails with a stream that fails.
      return { stream: new ReadableStream({ start: (controller) => controller.error(error) }) };
    }
  }

  async #request<A extends Answer>(options: CallOptions, record: Recorder<A>): Promise<A> {
    const ctx = this.#ctx;
    // The SDK takes a cancel that strikes a tool for the tool's own error, and goes on.
    const cancellation = !this.#outlivesCancel && ctx.cancellation();
    if (cancellation) throw cancellation;

    const work = this.#work(ctx.uuid().slice(0, 8), options, record, this.#retry);
    this.#show([...chunksOfResults(options.prompt, this.#calls), { type: 'start-step' }]);
    const outcome = await ctx
      .effect('model', work, { retries: 1, backoffMs: 0 })
      .finally(() => this.#show([{ type: 'finish-step' }]));
    if ('failure' in outcome) {
      if (outcome.failure.retry) this.#expectRetry(outcome.failure.retry);
      throw reviveFailure(outcome.failure);
    }
    for (const part of outcome.answer.content) {
      if (part.type === 'tool-call') this.#calls.add(part.toolCallId);
    }
    return outcome.answer;
  }

  #work<A>(id: string, options: CallOptions, record: Recorder<A>, retry: Retry | undefined) {
    let failed: { failure: Failure } | undefined;
    return async (effect: EffectContext): Promise<Outcome<A>> => {
      if (failed) return failed;
      const abortSignal = eitherSignal(effect.signal, options.abortSignal);
      const headers = { 'idempotency-key': effect.idempotencyKey, ...options.headers };
      const emit = (chunks: UIMessageChunk[]): void => {
        if (this.#output) chunks.forEach((chunk) => effect.emit(chunk));
      };
      try {
        if (retry) await sleep(remainingMs(retry), undefined, { signal: abortSignal });
        const request = { id, options: { ...options, abortSignal, headers }, emit };
        return { answer: await record(this.#model, request) };
      } catch (error) {
        if (!effect.signal.aborted)
          failed = { failure: recordFailure(error, retry?.failures ?? 0) };
        // The effect's second run retracts what this one has emitted, and returns the failure.
        throw error;
      }
    };
  }

  /**
   * The SDK repeats a request after a timer, which `reviveFailure` has cut to nothing. No other result
   * may reach the handler until that has fired, or a replay could number the steps differently.
   */
  #expectRetry(retry: Retry): void {
    const release = this.#ctx.holdSteps();
    this.#retry = retry;
    // The SDK has set its timer by the next tick, and timers of one length fire in order.
    setImmediate(() =>
      setTimeout(() => {
        this.#retry = undefined;
        release();
      }),
    );
  }

  #show(chunks: UIMessageChunk[]): void {
    if (this.#output) for (const chunk of chunks) this.#ctx.emit(chunk);
  }
}

/** A new leader waits only for what is left, however its clock differs. */
function remainingMs({ waitMs, failedAt }: Retry): number {
  return Math.max(0, Math.min(waitMs, failedAt + waitMs - Date.now()));
}

export function eitherSignal(own: AbortSignal, users: AbortSignal | undefined): AbortSignal {
  return users ? AbortSignal.any([own, users]) : own;
}
