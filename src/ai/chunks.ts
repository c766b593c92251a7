/** What a model says, as chunks of the SDK's UI message stream. They are the job's output. */
import type { UIMessageChunk } from 'ai';
import type { CallOptions, Content, StreamPart } from './model.js';

/** `request` keeps apart the texts of requests that run at once, which providers number alike. */
export function chunksOfPart(part: StreamPart, request: string): UIMessageChunk[] {
  switch (part.type) {
    case 'text-start':
    case 'text-end':
    case 'reasoning-start':
    case 'reasoning-end':
      return [{ type: part.type, id: `${request}-${part.id}` }];
    case 'text-delta':
    case 'reasoning-delta':
      return [{ type: part.type, id: `${request}-${part.id}`, delta: part.delta }];
    case 'tool-input-start':
      return [{ type: part.type, toolCallId: part.id, toolName: part.toolName, ...origin(part) }];
    case 'tool-input-delta':
      return [{ type: part.type, toolCallId: part.id, inputTextDelta: part.delta }];
    case 'tool-call': {
      const call = { toolCallId: part.toolCallId, toolName: part.toolName, ...origin(part) };
      return [{ type: 'tool-input-available', ...call, input: parseInput(part.input) }];
    }
    case 'tool-result':
      return [resultChunk(part.toolCallId, part.result, part.isError ?? false)];
    case 'source': {
      const { id: sourceId, title } = part;
      return part.sourceType === 'url'
        ? [{ type: 'source-url', sourceId, url: part.url, title }]
        : [{ type: 'source-document', sourceId, title: part.title, mediaType: part.mediaType }];
    }
    case 'file':
      return [{ type: 'file', mediaType: part.mediaType, url: urlOf(part.data, part.mediaType) }];
    default:
      return [];
  }
}

/** An answer that was not streamed. */
export function chunksOfContent(content: Content[], request: string): UIMessageChunk[] {
  const parts = content.flatMap((one, index): StreamPart[] => {
    if (one.type !== 'text' && one.type !== 'reasoning') return [one];
    const id = String(index);
    return [
      { type: `${one.type}-start`, id },
      { type: `${one.type}-delta`, id, delta: one.text },
      { type: `${one.type}-end`, id },
    ];
  });
  return parts.flatMap((part) => chunksOfPart(part, request));
}

/** The results of these tool calls. A model learns them only from the prompt of its next request. */
export function chunksOfResults(
  prompt: CallOptions['prompt'],
  calls: Set<string>,
): UIMessageChunk[] {
  const results = prompt
    .slice(prompt.findLastIndex(({ role }) => role === 'assistant') + 1)
    .flatMap((message) => (message.role === 'tool' ? message.content : []));
  return results.flatMap((part): UIMessageChunk[] => {
    if (part.type !== 'tool-result' || !calls.delete(part.toolCallId)) return [];
    const { toolCallId, output } = part;
    if (output.type === 'execution-denied') return [{ type: 'tool-output-denied', toolCallId }];
    // A tool may return what only its toJSON makes plain.
    const value: unknown = JSON.parse(JSON.stringify(output.value ?? null));
    return [resultChunk(toolCallId, value, output.type.startsWith('error'))];
  });
}

function resultChunk(toolCallId: string, output: unknown, failed: boolean): UIMessageChunk {
  if (!failed) return { type: 'tool-output-available', toolCallId, output };
  const errorText = typeof output === 'string' ? output : JSON.stringify(output);
  return { type: 'tool-output-error', toolCallId, errorText };
}

function origin({ providerExecuted, dynamic }: { providerExecuted?: boolean; dynamic?: boolean }) {
  return { ...(providerExecuted && { providerExecuted }), ...(dynamic && { dynamic }) };
}

function parseInput(input: string): unknown {
  try {
    return JSON.parse(input.trim() || '{}');
  } catch {
    // The SDK tells the model, and that becomes the call's error.
    return input;
  }
}

/** From ai 7 on, the data is wrapped, or is a URL. */
type FileData = string | Uint8Array | { data: string | Uint8Array } | { url: URL };

function urlOf(file: FileData, mediaType: string): string {
  if (typeof file === 'string') return `data:${mediaType};base64,${file}`;
  if ('url' in file) return String(file.url);
  return urlOf('data' in file ? file.data : Buffer.from(file).toString('base64'), mediaType);
}
