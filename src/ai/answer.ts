/**
 * A model's answer, as its effect records it. The bodies of the request and the response are left
 * out: the first repeats the whole conversation in every step.
 */
import type { UIMessageChunk } from 'ai';
import { chunksOfContent, chunksOfPart } from './chunks.js';
import { errorInStream } from './failure.js';
import type { CallOptions, Content, Generated, Model, StreamPart, Streamed } from './model.js';

export interface Request {
  /** The same in every run of the handler. */
  id: string;
  options: CallOptions;
  emit(chunks: UIMessageChunk[]): void;
}

export interface RecordedStream {
  content: StreamPart[];
  response: Streamed['response'];
}

export async function recordGenerated(model: Model, request: Request): Promise<Generated> {
  const { content, response, ...result } = await model.doGenerate(request.options);
  request.emit(chunksOfContent(content, request.id));
  return {
    ...result,
    content: content.map((part) => convertUrl(part, String)),
    request: undefined,
    response: { ...response, ...identify(request, response), body: undefined },
  };
}

export async function recordStream(model: Model, request: Request): Promise<RecordedStream> {
  const { stream, response } = await model.doStream(request.options);
  const content: StreamPart[] = [];
  let known: Parameters<typeof identify>[1];
  for await (const part of stream) {
    if (part.type === 'error') throw errorInStream(part.error);
    request.emit(chunksOfPart(part, request.id));
    if (part.type === 'response-metadata') known = { ...known, ...part };
    else append(content, convertUrl(part, String));
  }
  const place = content[0]?.type === 'stream-start' ? 1 : 0;
  content.splice(place, 0, { ...known, ...identify(request, known), type: 'response-metadata' });
  return { content, response };
}

export function reviveGenerated(answer: Generated): Generated {
  return { ...answer, content: answer.content.map(reviveUrl) };
}

export function reviveStream({ content, response }: RecordedStream): Streamed {
  const stream = new ReadableStream<StreamPart>({
    start(controller) {
      for (const part of content) controller.enqueue(reviveUrl(part));
      controller.close();
    },
  });
  return { stream, response };
}

/** The SDK would make up what the provider leaves out, and differently in each run. */
function identify(request: Request, known?: { id?: string; timestamp?: Date }) {
  return { id: known?.id ?? request.id, timestamp: known?.timestamp ?? new Date() };
}

/** Joins a run of tokens into one part, so that the record is small and a replay is quick. */
function append(parts: StreamPart[], part: StreamPart): void {
  const last = parts.at(-1);
  const continues =
    last?.type === part.type && 'delta' in last && 'delta' in part && last.id === part.id;
  if (continues && !part.providerMetadata) {
    parts[parts.length - 1] = { ...last, delta: last.delta + part.delta };
  } else parts.push(part);
}

/** From ai 7 on, a file may hold a URL object, which is not replicable. */
function convertUrl<Part extends Content | StreamPart>(
  part: Part,
  convert: (url: string | URL) => string | URL,
): Part {
  const { data } = part as { data?: { url?: string | URL } };
  return data?.url ? { ...part, data: { ...data, url: convert(data.url) } } : part;
}

function reviveUrl<Part extends Content | StreamPart>(part: Part): Part {
  return convertUrl(part, (url) => new URL(url));
}
