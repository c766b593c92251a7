import { convertToModelMessages, stepCountIs, streamText, tool, type UIMessage } from 'ai';
import { TaskShell, snapshot } from 'darx';
import { durable } from 'darx/ai';
import { z } from 'zod';
import { approvalSignal, readAnswer, type Exchange } from './exchange.js';
import { chooseModel } from './model.js';

/** One conversation. It lives on three servers, and sleeps on their disks while nobody uses it. */
export class Chat extends TaskShell {
  static override schemas = { ask: [z.string().trim().min(1).max(10_000)] };
  static override expireAfterMs = 30 * 86_400_000;

  state = { exchanges: [] as Exchange[] };

  /** The answer is a job. Its id goes into the state, where any page finds it, also after a reload. */
  async ask(question: string): Promise<void> {
    const index = this.state.exchanges.length;
    const job = await this.ctx.task(Chat, this.ctx.key).begin.answer(index);
    this.state.exchanges.push({ question, job: job.id, parts: [] });
    // This queues behind the job, so it runs however the job ends.
    this.ctx.after(0, '_keep', index);
  }

  /** If its server dies, another runs this again, and repeats only the request that was in flight. */
  async answer(index: number): Promise<void> {
    const exchanges = snapshot(this.state.exchanges).slice(0, index + 1);
    let failure: unknown;
    const result = streamText({
      model: durable(this.ctx, chooseModel()), // Its tokens become the job's output.
      system: 'You are a helpful assistant. Answer briefly, in plain text.',
      messages: await convertToModelMessages(exchanges.flatMap(messagesOf), {
        ignoreIncompleteToolCalls: true,
      }),
      tools: { sendEmail: this.#sendEmail(index) },
      stopWhen: stepCountIs(10),
      onError: ({ error }) => {
        failure ??= error;
        this.ctx.log.warn(`The model failed: ${String(error)}`);
      },
    });
    const reason = await result.finishReason;
    if (failure || reason !== 'stop') throw new Error(`The answer is not whole (${reason}).`);
  }

  /** A job's output is kept for a day. The conversation keeps it for longer. */
  async _keep(index: number): Promise<void> {
    const exchange = this.state.exchanges[index]!;
    const job = this.ctx.task(Chat, this.ctx.key).job(exchange.job);
    exchange.parts = await readAnswer(job);
    exchange.end = (await job.status()).state;
  }

  #sendEmail(index: number) {
    return tool({
      description: 'Sends an email, if the user approves it.',
      inputSchema: z.object({ to: z.string(), subject: z.string(), body: z.string() }),
      execute: async (email, { toolCallId }) => {
        // The wait may last for days, and outlives restarts.
        const approved = (await this.ctx.waitFor(approvalSignal(index, toolCallId))) === true;
        if (approved) {
          await this.ctx.effect('email', ({ idempotencyKey }) => {
            // Call your mail service here, and give it the key, so that a repeat sends nothing.
            console.log(`Pretending to send ${idempotencyKey} to ${JSON.stringify(email.to)}.`);
          });
        }
        const output = approved ? 'Sent' : 'Declined';
        // The page would otherwise learn it only once all calls of this step have ended.
        this.ctx.emit({ type: 'tool-output-available', toolCallId, output });
        return output;
      },
    });
  }
}

function messagesOf({ question, parts }: Exchange): Omit<UIMessage, 'id'>[] {
  return [
    { role: 'user', parts: [{ type: 'text', text: question }] },
    { role: 'assistant', parts },
  ];
}
