/**
 * A browser adds a user's cookies to requests that any site makes. So a request that a page of another
 * origin has made is refused, unless that origin is listed.
 */
import { Refusal } from './failure.js';

/** Throws for a foreign page. Returns the headers that let a listed one read the response. */
export function checkOrigin(request: Request, listed: readonly string[]): Record<string, string> {
  const origin = request.headers.get('origin');
  if (origin !== null && listed.includes(origin)) {
    const cors = {
      'access-control-allow-origin': origin,
      'access-control-allow-credentials': 'true',
    };
    if (request.method !== 'OPTIONS') return cors;
    return {
      ...cors,
      'access-control-allow-methods': 'POST',
      'access-control-allow-headers': request.headers.get('access-control-request-headers') ?? '',
      'access-control-max-age': '7200',
    };
  }
  if (isOwn(request, origin)) return {};
  const text =
    "Pages of other origins are refused. If this one is yours, list it in the gateway's origins.";
  throw new Refusal('FORBIDDEN', text, 403);
}

function isOwn({ headers, url }: Request, origin: string | null): boolean {
  // The browser's own word holds even behind a proxy that changes the host. It gives it only over TLS.
  const site = headers.get('sec-fetch-site');
  if (site !== null) return site === 'same-origin';
  const host = (headers.get('host') ?? new URL(url).host).toLowerCase();
  return origin === null || origin === `http://${host}` || origin === `https://${host}`;
}
