/** Server-sent events. The answer begins with the first, so an error before it gets its own status. */
import { once } from 'node:events';
import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { describeHttpFailure } from './failure.js';
import { HTTP_LIMITS } from './limits.js';

/** Without `data` the reader is told nothing, and only notes the `id`. */
export interface ServerSentEvent {
  event?: string;
  id?: number | string;
  data?: object;
}

/** `send` resolves once the reader can take more, and rejects if it has gone. */
export type EventStream = (send: (event: ServerSentEvent) => Promise<void>) => Promise<void>;

/** Rejects only if nothing has been sent. */
export async function serveEvents(
  stream: EventStream,
  response: ServerResponse,
  headers: OutgoingHttpHeaders,
  signal: AbortSignal,
): Promise<void> {
  let pulse: NodeJS.Timeout | undefined;
  const open = (): void => {
    // The second keeps nginx from holding events back.
    const own = { 'content-type': 'text/event-stream; charset=utf-8', 'x-accel-buffering': 'no' };
    response.writeHead(200, { ...headers, ...own });
    if (response.req.method === 'HEAD') response.end();
    else pulse = setInterval(keepOpen, HTTP_LIMITS.keepOpenMs);
  };
  const keepOpen = (): void => void (response.writableNeedDrain || response.write(':\n\n'));
  const send = async (event: ServerSentEvent): Promise<void> => {
    signal.throwIfAborted();
    if (!response.headersSent) open();
    if (response.writableEnded || response.write(format(event))) return;
    await once(response, 'drain', { signal });
  };
  try {
    await stream(send);
  } catch (thrown) {
    if (!response.headersSent) throw thrown;
    await send({ event: 'failure', data: { error: describeHttpFailure(thrown) } }).catch(() => {});
  } finally {
    clearInterval(pulse);
  }
  response.end();
}

function format({ event, id, data }: ServerSentEvent): string {
  const fields = Object.entries({ event, id, data: data && JSON.stringify(data) });
  const lines = fields.map(([name, value]) => (value === undefined ? '' : `${name}: ${value}\n`));
  return `${lines.join('')}\n`;
}
