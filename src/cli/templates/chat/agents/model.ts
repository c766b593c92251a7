import { randomUUID } from 'node:crypto';
import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import { simulateReadableStream } from 'ai';
import { MockLanguageModelV3 } from 'ai/test';

/** The endpoint that .env names, or else a script. Any other provider of the AI SDK works too. */
export function chooseModel() {
  const { LLM_URL, LLM_MODEL, LLM_API_KEY } = process.env;
  if (!LLM_URL) return scriptedModel();
  if (!LLM_MODEL) throw new Error('LLM_URL is set, but LLM_MODEL is not. Set it in .env.');
  return createOpenAICompatible({ name: 'llm', baseURL: LLM_URL, apiKey: LLM_API_KEY })(LLM_MODEL);
}

const STORY =
  'I am a script that stands in for a model, and I live on three servers at once. Kill the one ' +
  'that is writing this sentence, and another takes over. Reload the page while you are at it. ' +
  'This answer will still reach you whole, and only once.';

const EMAIL = {
  to: 'team@example.com',
  subject: 'Lunch on Friday',
  body: 'Shall we try the new place by the river at noon?',
};

function scriptedModel() {
  return new MockLanguageModelV3({
    async doStream({ prompt }) {
      const last = prompt.at(-1)!;
      const heard = JSON.stringify(last.content);
      if (last.role === 'tool') {
        return say(heard.includes('Sent') ? 'It is on its way.' : 'All right, I have not sent it.');
      }
      return /mail/i.test(heard) ? say('Here is a draft. May I send it?', EMAIL) : say(STORY);
    },
  });
}

type Result = Awaited<ReturnType<MockLanguageModelV3['doStream']>>;
type Chunk = Result['stream'] extends ReadableStream<infer One> ? One : never;

function say(text: string, email?: object): Result {
  const id = randomUUID();
  const words = text.split(/(?= )/);
  const chunks: Chunk[] = [
    { type: 'text-start', id },
    ...words.map((delta): Chunk => ({ type: 'text-delta', id, delta })),
    { type: 'text-end', id },
  ];
  if (email) {
    const input = JSON.stringify(email);
    chunks.push({ type: 'tool-call', toolCallId: id, toolName: 'sendEmail', input });
  }
  chunks.push({
    type: 'finish',
    finishReason: { unified: email ? 'tool-calls' : 'stop', raw: undefined },
    usage: {
      inputTokens: { total: 0, noCache: 0, cacheRead: 0, cacheWrite: 0 },
      outputTokens: { total: words.length, text: words.length, reasoning: 0 },
    },
  });
  return { stream: simulateReadableStream({ chunks, chunkDelayInMs: 100 }) };
}
