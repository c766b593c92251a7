import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';

export interface ModelRequest {
  /** Counted from 1 at the latest question. */
  step: number;
  key: string;
  messages: { role: string; content: string }[];
}

export interface Message {
  content?: string | null;
  refusal?: string;
  tool_calls?: object[];
  finish_reason?: string;
  /** A stream stalls after the content, and this may end it. */
  stall?: (response: ServerResponse) => void;
}

/** An assistant's message, or the HTTP status to fail with. */
export type Answer = Message | number | { status: number; headers: Record<string, string> };

export function toolCall(name: string, ...inputs: object[]): Message {
  const tool_calls = inputs.map((input, index) => ({
    index,
    id: `call-${name}-${index}`,
    type: 'function',
    function: { name, arguments: JSON.stringify(input) },
  }));
  return { content: null, tool_calls };
}

/** A local stand-in for an OpenAI-compatible endpoint. It keeps every request. */
export async function startModel(answer: (request: ModelRequest) => Answer | Promise<Answer>) {
  const requests: ModelRequest[] = [];
  /** Those whose client hung up before the answer's end. */
  const aborted: ModelRequest[] = [];
  const server = createServer(async (incoming, response) => {
    if (incoming.url !== '/v1/chat/completions') return void response.writeHead(404).end();
    const { messages, stream } = (await json(incoming)) as ModelRequest & { stream?: boolean };
    const job = messages.slice(messages.findLastIndex(({ role }) => role === 'user'));
    const step = 1 + job.filter(({ role }) => role === 'assistant').length;
    const request = { step, key: String(incoming.headers['idempotency-key']), messages };
    requests.push(request);
    response.on('close', () => response.writableEnded || aborted.push(request));
    respond(response, await answer(request), stream);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return {
    requests,
    aborted,
    settings: { baseUrl: `http://127.0.0.1:${port}/v1`, model: 'stand-in' },
    close(): void {
      server.close();
      server.closeAllConnections();
    },
  };
}

function respond(response: ServerResponse, answer: Answer, stream = false): void {
  if (typeof answer === 'number') return respond(response, { status: answer, headers: {} });
  if ('status' in answer) {
    const body = JSON.stringify({ error: { message: `The endpoint said ${answer.status}.` } });
    return void response.writeHead(answer.status, answer.headers).end(body);
  }
  const { stall, finish_reason = answer.tool_calls ? 'tool_calls' : 'stop', ...message } = answer;
  if (!stream) {
    const choice = { message: { role: 'assistant', ...message }, finish_reason };
    return stall ? stall(response) : void response.end(JSON.stringify({ choices: [choice] }));
  }
  const send = (choice: object) =>
    response.write(`data: ${JSON.stringify({ choices: [choice] })}\n\n`);
  const { content, ...rest } = message;
  response.writeHead(200, { 'content-type': 'text/event-stream' });
  for (const word of content?.match(/\S+\s*/g) ?? []) send({ delta: { content: word } });
  if (stall) return stall(response);
  send({ delta: rest, finish_reason });
  response.end('data: [DONE]\n\n');
}
