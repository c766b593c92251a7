import type { IncomingMessage, ServerResponse } from 'node:http';

/** What Express adds. */
type Incoming = IncomingMessage & { originalUrl?: string; body?: unknown };

/**
 * Makes a gateway fit `node:http` and Express.
 *
 * @example
 * ```ts
 * app.use('/darx', toNodeHandler(gateway(darx, { authorize })));
 * ```
 */
export function toNodeHandler(
  handle: (request: Request) => Promise<Response>,
): (request: IncomingMessage, response: ServerResponse) => void {
  return (incoming, outgoing) => {
    const gone = new AbortController();
    outgoing.once('close', () => gone.abort());
    if (outgoing.destroyed) return;
    let request: Request;
    try {
      request = requestOf(incoming, gone.signal);
    } catch {
      return void outgoing.writeHead(400).end();
    }
    handle(request)
      .then((response) => {
        // The rest of a refused body is read and dropped, so that its sender gets to hear the answer.
        incoming.removeAllListeners('data').resume();
        return respond(response, outgoing);
      })
      .catch(() => outgoing.destroy());
  };
}

function requestOf(incoming: Incoming, signal: AbortSignal): Request {
  const { method = 'GET', socket } = incoming;
  const headers = new Headers();
  for (const [name, value = []] of Object.entries(incoming.headers))
    if (name[0] !== ':') for (const one of [value].flat()) headers.append(name, one);
  const host = incoming.headers.host ?? incoming.headers[':authority'] ?? 'localhost';
  const { origin } = new URL(`${'encrypted' in socket ? 'https' : 'http'}://${host}`);
  const body = method === 'GET' || method === 'HEAD' ? null : bodyOf(incoming);
  const url = origin + (incoming.originalUrl ?? incoming.url);
  return new Request(url, { method, headers, body, signal, duplex: 'half' });
}

function bodyOf(incoming: Incoming): RequestInit['body'] {
  if (incoming.readableEnded) {
    // A body parser has come first.
    const { body } = incoming;
    return typeof body === 'string' || body instanceof Uint8Array ? body : JSON.stringify(body);
  }
  let cancelled = false;
  return new ReadableStream<Uint8Array>({
    start(controller) {
      incoming.on('data', (chunk: Buffer) => {
        if (cancelled) return;
        controller.enqueue(chunk);
        incoming.pause();
      });
      incoming.once('end', () => cancelled || controller.close());
      incoming.on('error', (error) => controller.error(error));
    },
    pull: () => void incoming.resume(),
    cancel: () => void (cancelled = true),
  });
}

async function respond({ status, headers, body }: Response, outgoing: ServerResponse) {
  const reader = body?.getReader();
  const cancel = () => void reader?.cancel().catch(() => {});
  if (outgoing.destroyed) return cancel();
  outgoing.once('close', cancel);
  // A body can fail while we wait for the page to read.
  reader?.closed.catch(() => outgoing.destroy());
  outgoing.writeHead(status, Object.fromEntries(headers));
  for (let chunk: Uint8Array | undefined; (chunk = (await reader?.read())?.value);) {
    if (!outgoing.write(chunk)) await new Promise((resolve) => outgoing.once('drain', resolve));
  }
  outgoing.end();
}
