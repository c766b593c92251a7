/** What the routes under /v1/agents read from a request besides its body. */
import { checkCount, invalid } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import { taskByName } from '../client/by-name.js';
import type { DarxClient } from '../client/client.js';
import type { RemoteTask } from '../client/remote-task.js';
import type { Incoming, Route } from './listener.js';

/** A route under an agent. Each `*` of `path` matches one segment, and follows the name in `params`. */
export function agentRoute(method: Route['method'], path: string, answer: Route['answer']): Route {
  const pattern = `^/v1/agents/*/${path}$`.replaceAll('*', '([^/]+)');
  return { method, path: new RegExp(pattern), answer };
}

/** The agent, for as long as the request lasts. */
export function taskOf(
  client: DarxClient,
  name: string,
  { query, headers, signal }: Incoming,
  timeoutMs?: number,
): RemoteTask {
  const start = query.get('start') ?? 'false';
  if (start !== 'true' && start !== 'false') throw invalid('"start"', 'true or false', start);
  const idempotencyKey = readIdempotencyKey(headers['idempotency-key']);
  return taskByName(client, name, start === 'true').with({ timeoutMs, idempotencyKey, signal });
}

/** The serial after which a stream goes on. A browser that reconnects repeats the query, so the header wins. */
export function resumeAfter({ headers, query }: Incoming): number | undefined {
  const last = headers['last-event-id'];
  return last ? readCount('Last-Event-ID', String(last), 0) : countIn(query, 'after', 0);
}

export function countIn(query: URLSearchParams, name: string, least: number, most?: number) {
  const text = query.get(name);
  return text === null ? undefined : readCount(`"${name}"`, text, least, most);
}

function readCount(what: string, text: string, least: number, most?: number): number {
  return checkCount(what, /^\d{1,15}$/.test(text) ? Number(text) : text, least, most);
}

/** Some clients put the key in quotes and some do not, and both mean the same key. */
function readIdempotencyKey(header: string | string[] | undefined): string | undefined {
  if (header === undefined) return undefined;
  const key = String(header).replace(/^"(.*)"$/, '$1');
  if (/^[ !#-[\]-~]{1,255}$/.test(key)) return key;
  throw new DarxError(
    'INVALID_ARGUMENT',
    'Idempotency-Key must be 1 to 255 printable ASCII characters, with no quote or backslash. A UUID will do.',
  );
}
