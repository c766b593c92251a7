import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';

export interface Ask extends https.RequestOptions {
  /** Sent as JSON in a POST, or as it is if it is text or bytes. */
  body?: unknown;
}

/** Unlike `fetch`, it sends any header and leaves the path as it is. */
export async function ask(url: string, path: string, { body, ...options }: Ask = {}) {
  const raw = typeof body === 'string' || body instanceof Uint8Array ? body : JSON.stringify(body);
  const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
    const headers = { ...(raw && { 'content-type': 'application/json' }), ...options.headers };
    const method = raw === undefined ? 'GET' : 'POST';
    (url.startsWith('https') ? https : http)
      .request(url, { path, method, ...options, headers }, resolve)
      .on('error', reject)
      .end(raw);
  });
  const content = await text(response);
  const isJson = response.headers['content-type']?.startsWith('application/json') && content;
  const json = isJson ? JSON.parse(content) : undefined;
  return { status: response.statusCode, headers: response.headers, text: content, json };
}
