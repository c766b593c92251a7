/**
 * A failed request, as its effect records it. The SDK knows its errors by symbols, which darx's
 * errors do not keep, so they are recorded beside the error and put back.
 */
import { decodeError, encodeError } from '../base/codec.js';

const SDK_ERROR = 'vercel.ai.error';
const API_CALL_ERROR = `${SDK_ERROR}.AI_APICallError`;
/** The SDK's own first wait, which it doubles. */
const BACKOFF_MS = 2000;
/** A longer wait would use up the handler's time, so the request fails instead. */
const LONGEST_WAIT_MS = 5 * 60_000;

export interface Failure {
  error: Uint8Array;
  /** The symbols of the error and of each of its causes. */
  markers: string[][];
  /** Set if the SDK may try again. */
  retry?: Retry;
}

export interface Retry {
  /** How many attempts have failed. */
  failures: number;
  waitMs: number;
  failedAt: number;
}

interface SdkError extends Error {
  isRetryable?: boolean;
  responseHeaders?: Record<string, string>;
  requestBodyValues?: unknown;
}

export function recordFailure(error: unknown, earlierFailures: number): Failure {
  const chain = causesOf(error);
  // It is the whole prompt, which whoever reads the job's error may not be meant to see.
  for (const one of chain) delete one.requestBodyValues;
  const markers = chain.map((one) =>
    Object.getOwnPropertySymbols(one).flatMap((symbol) => {
      const key = Symbol.keyFor(symbol);
      return key?.startsWith('vercel.ai.') ? [key] : [];
    }),
  );
  const [first] = chain;
  if (!first?.isRetryable) return { error: encodeError(error), markers };

  const asked = retryAfterMs(chain.find(isCallError)?.responseHeaders ?? {});
  if (asked !== undefined && asked > LONGEST_WAIT_MS) {
    first.isRetryable = false;
    return { error: encodeError(error), markers };
  }
  const waitMs = asked ?? Math.min(BACKOFF_MS * 2 ** earlierFailures, LONGEST_WAIT_MS);
  const retry = { failures: earlierFailures + 1, waitMs, failedAt: Date.now() };
  return { error: encodeError(error), markers, retry };
}

export function reviveFailure({ error, markers, retry }: Failure): unknown {
  const revived = decodeError(error);
  const chain = causesOf(revived);
  chain.forEach((one, depth) => mark(one, markers[depth] ?? []));
  const answer = retry && chain.find(isCallError);
  // The SDK would wait anew in every replay, and deaf to a cancel. The next effect waits instead.
  if (answer) answer.responseHeaders = { ...answer.responseHeaders, 'retry-after-ms': '0' };
  return revived;
}

/** What a provider reports within a stream is often its endpoint's JSON, and not an error. */
export function errorInStream(reported: unknown): unknown {
  if (reported instanceof Error) return reported;
  const { message, isRetryable, ...rest } = Object(reported) as Record<string, unknown>;
  const statusCode = [rest.statusCode, rest.status, rest.code]
    .map(Number)
    .find((one) => one >= 400);
  const passing = statusCode !== undefined && (statusCode === 429 || statusCode >= 500);
  const error = new Error(typeof message === 'string' ? message : JSON.stringify(reported));
  const fields = { name: 'AI_APICallError', statusCode, data: reported };
  Object.assign(error, fields, { isRetryable: isRetryable ?? passing });
  mark(error, [SDK_ERROR, API_CALL_ERROR]);
  return error;
}

function retryAfterMs(headers: Record<string, string>): number | undefined {
  const { 'retry-after-ms': ms = '', 'retry-after': after = '' } = headers;
  const readings = [parseFloat(ms), parseFloat(after) * 1000, Date.parse(after) - Date.now()];
  const asked = readings.find((one) => !Number.isNaN(one));
  return asked === undefined ? undefined : Math.max(0, asked);
}

function causesOf(error: unknown): SdkError[] {
  const chain: Error[] = [];
  for (let one = error; one instanceof Error && !chain.includes(one); one = one.cause) {
    chain.push(one);
  }
  return chain;
}

function isCallError(error: Error): boolean {
  return Symbol.for(API_CALL_ERROR) in error;
}

function mark(error: Error, markers: string[]): void {
  for (const key of markers) Object.defineProperty(error, Symbol.for(key), { value: true });
}
