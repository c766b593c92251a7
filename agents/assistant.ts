/**
 * An LLM agent that uses tools until it has an answer. Each request to the model is an effect, so
 * when a server dies in mid-job its successor asks again only for the step that was in flight.
 * It speaks to any OpenAI-compatible endpoint. The key, if one is needed, is LLM_API_KEY in the
 * servers' environment: state is copied to disks and shown to clients, and is no place for it.
 */
import { TaskShell, type EffectContext } from 'darx';
import { z } from 'zod';

const MOST_STEPS = 20;

/** `baseUrl` is what comes before `/chat/completions`. */
const Settings = z.object({ baseUrl: z.url(), model: z.string() });
const Note = z.object({ topic: z.string(), text: z.string() });
const Topic = Note.pick({ topic: true });

const TOOLS = [
  { name: 'remember', description: 'Keeps a note.', parameters: z.toJSONSchema(Note) },
  { name: 'recall', description: 'Reads a note.', parameters: z.toJSONSchema(Topic) },
].map((tool) => ({ type: 'function', function: tool }));

interface ToolCall {
  id: string;
  function: { name: string; arguments: string };
}

interface Message {
  role: 'user' | 'assistant' | 'tool';
  content: string | null;
  tool_calls?: ToolCall[];
  tool_call_id?: string;
}

export class Assistant extends TaskShell {
  state = {
    settings: { baseUrl: '', model: '' },
    messages: [] as Message[],
    notes: new Map<string, string>(),
  };

  override onStart(settings: unknown): void {
    this.state.settings = Settings.parse(settings);
  }

  /** If it fails, the conversation and the notes are as they were before. */
  async ask(question: string): Promise<string> {
    const { messages } = this.state;
    messages.push({ role: 'user', content: question });
    for (let step = 1; step <= MOST_STEPS; step++) {
      const message = await this.ctx.effect(`step ${step}`, (effect) => this.#complete(effect), {
        retries: 4,
        backoffMs: 500,
      });
      if ('refused' in message) throw new Error(message.refused);
      messages.push(message);
      if (!message.tool_calls?.length) return message.content ?? '';
      for (const call of message.tool_calls) {
        messages.push({ role: 'tool', tool_call_id: call.id, content: this.#useTool(call) });
      }
    }
    throw new Error(`The model gave no answer in ${MOST_STEPS} steps.`);
  }

  /** What is thrown here is retried, so a refusal that would only come again is returned. */
  async #complete(effect: EffectContext): Promise<Message | { refused: string }> {
    const { settings, messages } = this.state;
    const key = process.env.LLM_API_KEY;
    const response = await fetch(`${settings.baseUrl.replace(/\/$/, '')}/chat/completions`, {
      method: 'POST',
      headers: {
        'content-type': 'application/json',
        'idempotency-key': effect.idempotencyKey,
        ...(key && { authorization: `Bearer ${key}` }),
      },
      body: JSON.stringify({ model: settings.model, messages, tools: TOOLS }),
      signal: effect.signal,
    });
    if (!response.ok) {
      const refused = `The model's endpoint said ${response.status}: ${await response.text()}`;
      if (response.status === 429 || response.status >= 500) throw new Error(refused);
      return { refused };
    }
    const { choices } = (await response.json()) as { choices: [{ message: Message }] };
    return choices[0].message;
  }

  /** These tools touch only state. One that reaches outside belongs in an effect of its own. */
  #useTool({ function: tool }: ToolCall): string {
    const { notes } = this.state;
    try {
      const args: unknown = JSON.parse(tool.arguments);
      if (tool.name === 'recall') return notes.get(Topic.parse(args).topic) ?? 'No such note.';
      if (tool.name !== 'remember') return `There is no tool ${tool.name}.`;
      const { topic, text } = Note.parse(args);
      notes.set(topic, text);
      return 'Noted.';
    } catch (error) {
      return `Bad arguments: ${(error as Error).message}`;
    }
  }
}
