/**
 * An LLM agent on the AI SDK, which uses tools until it has an answer. `durable` makes each request
 * to the model an effect, so when a server dies in mid-job its successor asks again only for the step
 * that was in flight. It speaks to any OpenAI-compatible endpoint. The key, if one is needed, is
 * LLM_API_KEY in the servers' environment: state is copied to disks and shown to clients, and is no
 * place for it.
 */
import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import { generateText, stepCountIs, tool, type FinishReason, type ModelMessage } from 'ai';
import { TaskShell, snapshot } from 'darx';
import { durable } from 'darx/ai';
import { z } from 'zod';

const MOST_STEPS = 20;

/** `baseUrl` is what comes before `/chat/completions`. */
const Settings = z.object({ baseUrl: z.url(), model: z.string() });
const Note = z.object({ topic: z.string(), text: z.string() });

const NO_ANSWER: Partial<Record<FinishReason, string>> = {
  length: 'The answer was cut off at the limit of tokens.',
  'content-filter': 'The model refused to answer.',
  'tool-calls': `The model gave no answer in ${MOST_STEPS} steps.`,
};

export class Assistant extends TaskShell {
  state = {
    settings: { baseUrl: '', model: '' },
    messages: [] as ModelMessage[],
    notes: new Map<string, string>(),
  };

  override onStart(settings: unknown): void {
    this.state.settings = Settings.parse(settings);
  }

  /** Gives a whole answer or throws. If it throws, the conversation and the notes are as before. */
  async ask(question: string): Promise<string> {
    const { messages, settings } = this.state;
    const provider = createOpenAICompatible({
      name: 'llm',
      baseURL: settings.baseUrl,
      apiKey: process.env.LLM_API_KEY,
    });
    messages.push({ role: 'user', content: question });
    const result = await generateText({
      model: durable(this.ctx, provider(settings.model)),
      messages: snapshot(messages),
      tools: this.#tools(),
      stopWhen: stepCountIs(MOST_STEPS),
      maxRetries: 4,
    });
    const { text, finishReason } = result;
    if (finishReason !== 'stop' || text === '') {
      const why = NO_ANSWER[finishReason] ?? 'The model gave no whole answer.';
      throw new Error(text === '' ? why : `${why} It said: ${text}`);
    }
    // From ai 7 on, `response` is only the last step's.
    const { responseMessages = result.response.messages } = result as {
      responseMessages?: ModelMessage[];
    };
    messages.push(...responseMessages);
    return text;
  }

  /** These tools touch only state. One that reaches outside is made with `durableTool`. */
  #tools() {
    const { notes } = this.state;
    return {
      remember: tool({
        description: 'Keeps a note.',
        inputSchema: Note,
        execute: ({ topic, text }) => {
          notes.set(topic, text);
          return 'Noted.';
        },
      }),
      recall: tool({
        description: 'Reads a note.',
        inputSchema: Note.pick({ topic: true }),
        execute: ({ topic }) => notes.get(topic) ?? 'No such note.',
      }),
    };
  }
}
