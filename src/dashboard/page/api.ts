import type { Action, ActionResult } from './model.js';

/** The server's own words, or `OFFLINE` if it cannot be reached. */
export class RequestError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** The token lasts as long as the tab. It is no cookie, so no other site can have it sent. */
export function rememberToken(token: string): void {
  sessionStorage.setItem('token', token);
}

export function hasToken(): boolean {
  return sessionStorage.getItem('token') !== null;
}

export function get<T>(path: string, query: Record<string, string>, signal: AbortSignal) {
  return request<T>(`ui/${path}?${new URLSearchParams(query)}`, { signal });
}

export function act(action: Action): Promise<ActionResult> {
  return request('ui/action', { method: 'POST', body: JSON.stringify(action) });
}

async function request<T>(url: string, init: RequestInit): Promise<T> {
  const token = sessionStorage.getItem('token');
  const headers = {
    'content-type': 'application/json',
    ...(token && { authorization: `Bearer ${token}` }),
  };
  const body: { error?: { code: string; name?: string; message: string } } = await fetch(url, {
    ...init,
    headers,
  })
    .then((response) => response.json())
    .catch(() => {
      throw new RequestError('OFFLINE', 'The dashboard cannot be reached. Is it still running?');
    });
  if (!body.error) return body as T;
  const { code, name, message } = body.error;
  throw new RequestError(code, name ? `${name}: ${message}` : message);
}

/** A question that is asked again and again, the less often the longer its answer takes. */
export class Refresher<T> {
  private asking = new AbortController();
  private timer: number | undefined;

  constructor(
    private readonly everyMs: number,
    private readonly ask: (signal: AbortSignal) => Promise<T>,
    private readonly answered: (answer: T) => void,
    private readonly failed: (error: RequestError) => void,
  ) {}

  /** Asks at once. An earlier question's answer is dropped, since it may be to another question. */
  now(): void {
    this.stop();
    const { signal } = (this.asking = new AbortController());
    const began = performance.now();
    const settle = (restMs: number, tell: () => void) => {
      if (signal.aborted) return;
      this.timer = setTimeout(() => this.now(), Math.max(this.everyMs, restMs));
      tell();
    };
    this.ask(signal).then(
      (answer) =>
        settle(Math.min(5000, 4 * (performance.now() - began)), () => this.answered(answer)),
      (error: RequestError) => settle(0, () => this.failed(error)),
    );
  }

  stop(): void {
    this.asking.abort();
    clearTimeout(this.timer);
  }
}
