import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';

export interface ModelRequest {
  /** Counted from 1 at the latest question. */
  step: number;
  key: string;
  messages: { role: string; content: string }[];
}

/** An assistant's message, or the HTTP status to fail with. */
type Answer = object | number;

export function toolCall(name: string, args: object): object {
  const call = { name, arguments: JSON.stringify(args) };
  return { content: null, tool_calls: [{ id: `call-${name}`, type: 'function', function: call }] };
}

/** A local stand-in for an OpenAI-compatible endpoint. It keeps every request. */
export async function startModel(answer: (request: ModelRequest) => Answer | Promise<Answer>) {
  const requests: ModelRequest[] = [];
  const server = createServer(async (incoming, response) => {
    if (incoming.url !== '/v1/chat/completions') return void response.writeHead(404).end();
    const { messages } = (await json(incoming)) as Pick<ModelRequest, 'messages'>;
    const job = messages.slice(messages.findLastIndex(({ role }) => role === 'user'));
    const step = 1 + job.filter(({ role }) => role === 'assistant').length;
    const request = { step, key: String(incoming.headers['idempotency-key']), messages };
    requests.push(request);
    const message = await answer(request);
    if (typeof message === 'number') return void response.writeHead(message).end('Not now.');
    response.end(JSON.stringify({ choices: [{ message: { role: 'assistant', ...message } }] }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return {
    requests,
    settings: { baseUrl: `http://127.0.0.1:${port}/v1`, model: 'stand-in' },
    close(): void {
      server.close();
      server.closeAllConnections();
    },
  };
}
