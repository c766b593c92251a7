import { once } from 'node:events';
import http, { type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import type { z } from 'zod';
import { DarxError } from '../base/errors.js';
import { formatAddress, parseAddress } from '../transport/address.js';
import { BodyReader } from './body.js';
import { serveEvents, type EventStream } from './event-stream.js';
import { describeHttpFailure, HttpError, STATUS } from './failure.js';
import { Guard, type HttpOptions } from './guard.js';
import { HTTP_LIMITS } from './limits.js';

/** A listening HTTP address. */
export interface HttpService {
  /** Such as `http://127.0.0.1:6780`, with no slash at the end. */
  url: string;
  /** Hangs up on open requests, whose messages may still be handled. */
  close(): Promise<void>;
}

export interface Incoming {
  /** What the groups of the route's pattern matched, decoded. */
  params: string[];
  query: URLSearchParams;
  headers: IncomingHttpHeaders;
  /** Aborts when the request is over, answered or not. */
  signal: AbortSignal;
  body<T>(schema: z.ZodType<T>): Promise<T>;
}

export interface Reply {
  status: number;
  type: string;
  text: string;
}

export interface Route {
  method: 'GET' | 'POST';
  path: RegExp;
  /** Needs no credentials, because it tells nothing about agents. */
  open?: boolean;
  /** Whether it answers a request with no `Host` header. */
  probe?: boolean;
  answer(incoming: Incoming): Reply | EventStream | Promise<Reply>;
}

export function json(value: unknown, status = 200): Reply {
  return { status, type: 'application/json', text: `${JSON.stringify(value)}\n` };
}

const HEADERS = {
  'cache-control': 'no-store',
  // Trusted Types make the browser refuse any markup built from a string, names and state included.
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
    "require-trusted-types-for 'script'; trusted-types 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
};

/** Serves the routes, behind the guard. */
export async function listen(options: HttpOptions, routes: Route[]): Promise<HttpService> {
  const { guard, server } = prepare(options);
  const bodies = new BodyReader();

  /** Resolves with nothing if it has served a stream. */
  async function answer(
    request: IncomingMessage,
    response: http.ServerResponse,
  ): Promise<Reply | void> {
    // Not through `URL`, which would resolve the dots of an agent named "..".
    const [path = '', ...query] = (request.url ?? '').split('?');
    const route = routes.find((one) => one.path.test(path));
    // A load balancer's check may name no host, and a browser always names one.
    if (request.headers.host || !route?.probe) guard.checkOrigin(request, path === '/');
    if (!route) {
      throw new HttpError(
        'NOT_FOUND',
        `There is no route ${path}. To call an agent, POST to /v1/agents/NAME/call/HANDLER. Write a slash in NAME as %2F.`,
      );
    }
    if (!route.open) guard.checkCredentials(request);
    if (route.method !== (request.method === 'HEAD' ? 'GET' : request.method)) {
      response.setHeader('allow', route.method === 'GET' ? 'GET, HEAD' : route.method);
      throw new HttpError('METHOD_NOT_ALLOWED', `${path} takes ${route.method} only.`);
    }
    const ended = new AbortController();
    response.once('close', () => ended.abort(OVER));
    const reply = await route.answer({
      params: route.path.exec(path)!.slice(1).map(decodeSegment),
      query: new URLSearchParams(query.join('?')),
      headers: request.headers,
      signal: ended.signal,
      body: (schema) => bodies.json(request, ended.signal, schema),
    });
    return typeof reply === 'function'
      ? serveEvents(reply, response, HEADERS, ended.signal)
      : reply;
  }

  server.on('request', async (request: IncomingMessage, response: http.ServerResponse) => {
    const reply = await answer(request, response).catch((thrown: unknown) => {
      const error = describeHttpFailure(thrown);
      return json({ error }, STATUS[error.code] ?? 500);
    });
    if (!reply) return;
    const { status, type, text } = reply;
    if (status === 401) response.setHeader('www-authenticate', 'Bearer realm="darx"');
    if (status === 429 || status === 503) response.setHeader('retry-after', '1');
    response.writeHead(status, {
      ...HEADERS,
      'content-type': `${type}; charset=utf-8`,
      'content-length': Buffer.byteLength(text),
    });
    response.end(text);
  });

  const { host, port } = parseAddress(options.listen);
  await once(server.listen(port, host), 'listening').catch((cause: Error) => {
    const message = `Cannot serve HTTP on ${options.listen}: ${cause.message}. Choose another address.`;
    throw new DarxError('LISTEN_FAILED', message, { cause });
  });
  // A failed accept, as when file descriptors run out, costs that connection and not the process.
  server.on('error', () => {});

  const sockets = new Set<{ destroy(): void }>();
  server.on('connection', (socket) => {
    sockets.add(socket.once('close', () => sockets.delete(socket)));
  });
  const address = formatAddress({
    // A wildcard is no place to go to.
    host: host === '0.0.0.0' || host === '::' ? 'localhost' : host,
    port: (server.address() as AddressInfo).port,
  });
  return {
    url: `${guard.secure ? 'https' : 'http'}://${address}`,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        // `closeAllConnections` would miss those that are still in the TLS handshake.
        for (const socket of sockets) socket.destroy();
      }),
  };
}

const OVER = new DarxError('ABORTED', 'The HTTP request is over.');

function prepare(options: HttpOptions): { guard: Guard; server: http.Server } {
  const { ca, cert, key } = options.tls ?? {};
  const pem = (text?: string | Uint8Array) => (text === undefined ? text : Buffer.from(text));
  // Which routes need a `Host` header is decided for each request.
  const common = { requestTimeout: HTTP_LIMITS.receiveMs, requireHostHeader: false };
  try {
    const guard = new Guard(options);
    const server = guard.secure
      ? https.createServer({
          ...common,
          ca: pem(ca),
          cert: pem(cert),
          key: pem(key),
          requestCert: guard.takesCertificates,
          // The guard decides, since a token also will do, and probes need neither.
          rejectUnauthorized: false,
        })
      : http.createServer(common);
    server.maxConnections = HTTP_LIMITS.connections;
    return { guard, server };
  } catch (cause) {
    if (cause instanceof DarxError) throw cause;
    throw new DarxError(
      'INVALID_ARGUMENT',
      `Cannot serve HTTPS on ${options.listen}: ${(cause as Error).message}. Check that the certificate and the key are PEM, and belong together.`,
      { cause },
    );
  }
}

function decodeSegment(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    throw new DarxError(
      'INVALID_ARGUMENT',
      `"${segment}" in the path is not percent-encoded UTF-8. Write "%" itself as "%25".`,
    );
  }
}
