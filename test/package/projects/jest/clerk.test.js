/* global expect, jest, test */
const { APICallError, generateText, simulateReadableStream, streamText } = require('ai');
const { MockLanguageModelV3 } = require('ai/test');
const { TaskShell } = require('darx');
const { durable, uiMessageStream } = require('darx/ai');
const { TestCluster } = require('darx/testing');

jest.setTimeout(60_000);

const ending = { finishReason: { unified: 'stop' }, usage: { inputTokens: {}, outputTokens: {} } };
const chunks = [
  { type: 'text-start', id: '0' },
  { type: 'text-delta', id: '0', delta: 'Streamed.' },
  { type: 'text-end', id: '0' },
  { type: 'finish', ...ending },
];
let attempts = 0;
const model = new MockLanguageModelV3({
  doStream: async () => ({ stream: simulateReadableStream({ chunks }) }),
  async doGenerate() {
    const busy = { message: 'Busy', statusCode: 429, responseHeaders: { 'retry-after': '0' } };
    if (attempts++ === 0) throw new APICallError(busy);
    return { content: [{ type: 'text', text: 'Generated.' }], warnings: [], ...ending };
  },
});

class Clerk extends TaskShell {
  async ask(prompt) {
    const call = { model: durable(this.ctx, model), prompt };
    return [(await generateText(call)).text, await streamText(call).text];
  }
}

test('the AI SDK, with a retry', async () => {
  const cluster = await TestCluster.start({ agents: [Clerk], servers: 1 });
  try {
    const job = await cluster.client.task(Clerk, 'one').begin.ask('Go');
    const said = [];
    for await (const { delta } of uiMessageStream(job)) if (delta) said.push(delta);
    expect(said).toStrictEqual(['Generated.', 'Streamed.']);
    expect(await job.result()).toStrictEqual(said);
  } finally {
    await cluster.stop();
  }
});
