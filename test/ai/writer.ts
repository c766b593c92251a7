import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import { APICallError, generateText, stepCountIs, streamText, tool } from 'ai';
import { TaskShell } from 'darx';
import { durable, durableTool } from 'darx/ai';
import { z } from 'zod';

export type Mode = 'generate' | 'stream';

/** The keys under which the tool `post` has run, in this process. */
export const posts: string[] = [];
/** How often `ask` has come to its end, by agent, on any replicant. */
export const endings = new Map<string, number>();

export class Writer extends TaskShell {
  state = { url: '', notes: [] as string[], responses: [] as unknown[] };

  override onStart(url: string): void {
    this.state.url = url;
  }

  async ask(mode: Mode, prompt: string, maxRetries = 2): Promise<string> {
    const text = await this.#run(mode, prompt, maxRetries);
    endings.set(this.ctx.name, (endings.get(this.ctx.name) ?? 0) + 1);
    return text;
  }

  askAll(mode: Mode, prompts: string[]): Promise<string[]> {
    return Promise.all(prompts.map((prompt) => this.#run(mode, prompt, 2)));
  }

  async askWhileBusy(mode: Mode): Promise<string> {
    let asking = true;
    const answer = this.#run(mode, 'Go', 4).finally(() => (asking = false));
    while (asking) await this.ctx.effect('other work', () => {});
    await this.ctx.waitFor('end');
    return answer;
  }

  async diagnose(): Promise<unknown> {
    const error = await this.#run('generate', 'Hi', 0).catch((thrown: unknown) => thrown);
    if (!APICallError.isInstance(error)) throw error;
    return [error.statusCode, error.isRetryable, error.responseHeaders?.['retry-after']];
  }

  async apologise(): Promise<string> {
    return this.#run('generate', 'Work', 0).catch(async () => {
      const model = durable(this.ctx, this.#model(), { output: false });
      return (await generateText({ model, prompt: 'Apologise' })).text;
    });
  }

  misuse(): void {
    durable(this.ctx, 'openai/gpt' as never);
  }

  #model() {
    return createOpenAICompatible({ name: 'test', baseURL: this.state.url })('stand-in');
  }

  async #run(mode: Mode, prompt: string, maxRetries: number): Promise<string> {
    const model = durable(this.ctx, this.#model());
    const call = { model, prompt, maxRetries, tools: this.#tools(), stopWhen: stepCountIs(9) };
    const fail = ({ error }: { error: unknown }) => void (failure ??= error);
    let failure: unknown;
    const result =
      mode === 'stream' ? streamText({ ...call, onError: fail }) : await generateText(call);
    if ('consumeStream' in result) await result.consumeStream();
    if (failure) throw failure;
    const text = await result.text;
    const { id, timestamp, messages } = await result.response;
    this.state.responses.push({ id, timestamp, messages });
    return text;
  }

  #tools() {
    const inputSchema = z.object({ text: z.string() });
    return {
      note: tool({ inputSchema, execute: async ({ text }) => this.state.notes.push(text) }),
      confirm: tool({
        inputSchema,
        execute: async ({ text }) => {
          const answer = await this.ctx.waitFor<string>(text);
          this.state.notes.push(`${text}: ${answer}`);
          return answer;
        },
      }),
      post: durableTool(this.ctx, {
        inputSchema,
        execute: async ({ text }, { idempotencyKey }) => {
          posts.push(idempotencyKey);
          if (text === '') throw new Error('There is nothing to post.');
          return { posted: text };
        },
      }),
    };
  }
}
