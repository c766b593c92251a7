/** The page's requests to its gateway. */
import { createParser } from 'eventsource-parser';
import { DarxError, type Outcome } from '../base/errors.js';
import type { Failure } from '../mapping/failure.js';
import { fromTaggedJson } from '../mapping/tagged-json.js';
import { HEARTBEAT_MS, type Frame } from './protocol.js';

/** Options of `connect`. */
export interface ConnectOptions {
  /** Sent with each request. A function is asked each time, so it can renew a token. */
  headers?:
    Record<string, string> | (() => Record<string, string> | Promise<Record<string, string>>);
  /** As for `fetch`. Cookies reach a gateway on another origin only with `'include'`. */
  credentials?: 'omit' | 'same-origin' | 'include';
  /** Replaces the global `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

const SILENCE_MS = 3 * HEARTBEAT_MS;
/** The slowest upload that is not taken for a dead connection. */
const UPLOAD_BYTES_PER_MS = 8;
const LONGEST_PAUSE_MS = 3000;

/** Why a request ended. Another attempt can only help unless it was `refused`. */
export type Ending = { refused: Failure } | { refused?: undefined; trouble: string };

export class Link {
  readonly #closing = new AbortController();
  readonly #page = randomId();
  readonly #url: string;
  readonly #options: ConnectOptions;
  /** When a gateway last answered, or 0. */
  heardAt = 0;
  /** Called when the connection closes. */
  readonly onClose = new Set<() => void>();

  constructor(url: string, options: ConnectOptions) {
    this.#url = url.replace(/\/+$/, '');
    this.#options = options;
  }

  get closed(): boolean {
    return this.#closing.signal.aborted;
  }

  close(): void {
    this.#closing.abort();
    for (const callback of this.onClose) callback();
  }

  /** Items come as JSON. `onFrame` also gets an empty frame for each sign of life. It never rejects. */
  async post(
    path: 'messages' | 'events',
    items: string[],
    request: AbortController,
    onFrame: (frame: Frame) => void,
  ): Promise<Ending> {
    const { headers, credentials, fetch: send = fetch } = this.#options;
    const { signal } = request;
    const body = `{"page":"${this.#page}","items":[${items}]}`;
    const expire = (ms: number) => setTimeout(() => request.abort(new Error('It is silent.')), ms);
    let timer = expire(SILENCE_MS + body.length / UPLOAD_BYTES_PER_MS);
    const exchange = async (): Promise<Ending> => {
      const all = new Headers(typeof headers === 'function' ? await headers() : headers);
      all.set('content-type', 'application/json');
      signal.throwIfAborted();
      const init = { method: 'POST', headers: all, credentials, body, signal };
      const response = await send(`${this.#url}/${path}`, init);
      if (!/event-stream|ndjson/.test(response.headers.get('content-type') ?? ''))
        return this.#refusal(response);
      const take = (json: string) => json && !signal.aborted && onFrame(JSON.parse(json));
      const feed =
        path === 'events' ? createParser({ onEvent: ({ data }) => take(data) }).feed : lines(take);
      const reader = response.body!.getReader();
      const decoder = new TextDecoder();
      signal.addEventListener('abort', () => reader.cancel().catch(() => {}));
      for (let chunk; (chunk = (await reader.read()).value) && !signal.aborted;) {
        clearTimeout(timer);
        timer = expire(SILENCE_MS);
        this.heardAt = Date.now();
        onFrame({});
        feed(decoder.decode(chunk, { stream: true }));
      }
      return { trouble: 'It ended the response.' };
    };
    try {
      return await new Promise((resolve, reject) => {
        signal.addEventListener('abort', () => reject(signal.reason));
        exchange().then(resolve, reject);
      });
    } catch (error) {
      request.abort();
      return { trouble: (error as Error)?.message };
    } finally {
      clearTimeout(timer);
    }
  }

  unavailable(trouble: string, outcome?: Outcome): DarxError {
    const text = `The gateway at ${this.#url} does not answer. ${trouble}`;
    return new DarxError('UNAVAILABLE', text, { outcome });
  }

  /** A proxy or the application's own middleware may answer in the gateway's place. */
  async #refusal(response: Response): Promise<Ending> {
    const { status } = response;
    const { error } = ((await response.json().catch(() => null)) ?? {}) as { error?: Failure };
    const trouble = `It has answered with status ${status}.`;
    if (status >= 500 || status === 408 || status === 429) return { trouble };
    if (error?.code && error.outcome) return { refused: error };
    const code = ({ 401: 'FORBIDDEN', 403: 'FORBIDDEN', 413: 'TOO_LARGE' } as const)[status];
    // While a gateway restarts, a proxy may know no such path.
    if (!code && this.heardAt > 0) return { trouble };
    const message = `Something other than a darx gateway answers at ${this.#url}. ${trouble}`;
    return { refused: { code: code ?? 'PROTOCOL', message, outcome: 'not-handled' } };
  }
}

function lines(onLine: (line: string) => void): (text: string) => void {
  let rest = '';
  return (text) => {
    const all = text.split('\n');
    all[0] = rest + all[0];
    rest = all.pop()!;
    all.forEach((line) => onLine(line));
  };
}

/** The pause before a retry. It is random, so that the pages of a gateway do not all return at once. */
export function pauseMs(failures: number): number {
  return Math.min(LONGEST_PAUSE_MS, 50 * 2 ** failures) * (0.5 + Math.random() / 2);
}

/** `crypto.randomUUID` is missing on pages without TLS. */
export function randomId(): string {
  return Array.from(crypto.getRandomValues(new Uint32Array(4)), (n) => n.toString(36)).join('-');
}

/** What to throw for a failure. */
export function errorOf({ code, message, outcome, name, fields, value }: Failure): unknown {
  if (code !== 'HANDLER_ERROR') return new DarxError(code, message, { outcome });
  if (name === undefined) return fromTaggedJson(value, 'the error');
  return Object.assign(new Error(message), fromTaggedJson(fields, 'the error'), { name });
}
