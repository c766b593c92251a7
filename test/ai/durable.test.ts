import type { ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { createUIMessageStreamResponse, DefaultChatTransport, readUIMessageStream } from 'ai';
import type { UIMessage, UIMessageChunk } from 'ai';
import { expect } from 'chai';
import type { Job } from 'darx';
import { uiMessageStream } from 'darx/ai';
import { TestCluster } from 'darx/testing';
import { startModel, toolCall, type Answer, type ModelRequest } from '../agents/model.js';
import { failureOf, refused } from '../support/failure.js';
import { Writer, endings, posts, type Mode } from './writer.js';

const MODES: Mode[] = ['generate', 'stream'];
const resetStep = parseInt(createRequire(import.meta.url)('ai/package.json').version) >= 7;
const stall = () => {};
const busy = (seconds: number) => ({ status: 429, headers: { 'retry-after': `${seconds}` } });

/** The parts that a page shows at the end, by way of the SDK's own wire format and checks. */
async function shown(stream: ReadableStream<UIMessageChunk>, watch = (_: string) => {}) {
  const fetch = async () => createUIMessageStreamResponse({ stream });
  const received = await new DefaultChatTransport({ fetch }).reconnectToStream({ chatId: 'c' });
  let parts: UIMessage['parts'] = [];
  for await (const message of readUIMessageStream({ stream: received!, terminateOnError: true })) {
    watch(JSON.stringify(({ parts } = message).parts));
  }
  return parts.map((part) => {
    if ('toolCallId' in part)
      return `${part.type} ${JSON.stringify(part.output ?? part.errorText)}`;
    return part.type === 'text' ? part.text : part.type;
  });
}

/** What the manual tells a page with ai 6 to do. */
function withoutRetracted(parts: string[]): string[] {
  const kept: string[] = [];
  for (const part of parts) {
    if (part === 'data-retracted') kept.length = kept.lastIndexOf('step-start');
    else kept.push(part);
  }
  return kept;
}

async function chunksOf(job: Job): Promise<UIMessageChunk[]> {
  const chunks = [];
  for await (const chunk of uiMessageStream(job)) chunks.push(chunk);
  return chunks;
}

// The model is reached over real HTTP, which a simulation cannot wait for.
describe('darx/ai', () => {
  let cluster: TestCluster;
  let count = 0;
  const models: { close(): void }[] = [];
  before(async () => (cluster = await TestCluster.start({ agents: [Writer] })));
  after(() => {
    for (const model of models) model.close();
    return cluster.stop();
  });

  async function start(
    answer: (request: ModelRequest) => Answer | Promise<Answer>,
    strategy: 'passive' | 'active' = 'passive',
  ) {
    const model = await startModel(answer);
    models.push(model);
    const options = { strategy, input: model.settings.baseUrl };
    return { ...model, writer: await cluster.client.startTask(Writer, `w${++count}`, options) };
  }

  const waiting = (job: Job) => cluster.until(async () => (await job.status()).state === 'waiting');

  it('repeats only the request in flight after a crash, and shows its answer once', async () => {
    let crashed = false;
    const answer = ({ step }: ModelRequest): Answer => {
      if (step === 1) return toolCall('note', { text: 'a' }, { text: 'b' });
      if (step === 2) return toolCall('post', { text: 'c' }, { text: '' });
      return crashed ? { content: 'All is done.' } : { content: 'All was ', stall };
    };
    const runs = await Promise.all(
      MODES.flatMap((mode) =>
        (['passive', 'active'] as const).map(async (strategy) => ({
          mode,
          ...(await start(answer, strategy)),
        })),
      ),
    );
    await cluster.settled();
    const pages = [];
    for (const { writer, mode, requests } of runs) {
      await writer.setLeaderAt('s1');
      const job = await writer.begin.ask(mode, 'Go');
      let seen = '';
      const live = shown(uiMessageStream(job, { resetStep }), (parts) => (seen = parts));
      await cluster.until(
        () => requests.length === 3 && (mode !== 'stream' || /All was/.test(seen)),
      );
      pages.push({ job, live });
    }
    crashed = true;
    await cluster.crash('s1');

    const whole = [
      ...['step-start', 'tool-note 1', 'tool-note 2'],
      ...['step-start', 'tool-post {"posted":"c"}', 'tool-post "There is nothing to post."'],
      ...['step-start', 'All is done.'],
    ];
    const plain = (parts: string[]) => parts.map((part) => part.replace('"Error: ', '"'));
    for (const [i, { writer, requests, mode }] of runs.entries()) {
      const { job, live } = pages[i];
      expect(await job.result()).to.equal('All is done.');
      expect(requests.map(({ step }) => step)).to.deep.equal([1, 2, 3, 3]);
      expect(requests[3]).to.deep.equal(requests[2]);
      expect((await writer.readState()).notes).to.deep.equal(['a', 'b']);
      expect((await live).includes('data-retracted')).to.equal(mode === 'stream' && !resetStep);
      expect(plain(withoutRetracted(await live))).to.deep.equal(whole);
      expect(plain(await shown(uiMessageStream(job)))).to.deep.equal(whole);
      await cluster.assertAgree(writer);
    }
    expect(posts).to.have.length(8);
    expect(new Set(posts).size).to.equal(8);
    await cluster.heal();
    await cluster.settled();
  });

  for (const mode of MODES) {
    describe(`under ${mode}Text`, () => {
      it('comes to the same state on active replicants, with ids, retries and tools', async () => {
        const answers = [
          busy(0.3),
          toolCall('note', { text: 'a' }, { text: 'b' }),
          { content: 'Ok' },
        ];
        const times: number[] = [];
        const { writer } = await start(() => (times.push(Date.now()), answers.shift()!), 'active');
        await cluster.settled();
        expect(await writer.call.ask(mode, 'Go')).to.equal('Ok');
        expect(times[1] - times[0]).to.be.at.least(295);
        await cluster.until(() => endings.get(writer.name) === 3);
        await cluster.assertAgree(writer);
        const stats = await cluster.client.stats();
        expect(stats.filter(({ eventCounts }) => eventCounts.divergence)).to.deep.equal([]);
      });

      it("replays the SDK's retries at the same place among other steps", async () => {
        const answers = [busy(0), busy(0), busy(0), busy(0), { content: 'At last.' }];
        const { writer, requests } = await start(() => answers.shift()!);
        const job = await writer.begin.askWhileBusy(mode);
        await waiting(job);
        await writer.setLeaderAt((await cluster.leaderOf(writer)) === 's2' ? 's3' : 's2');
        await writer.signal('end');
        expect(await job.result()).to.equal('At last.');
        expect(requests).to.have.length(5);
      });

      it('lets parallel tools wait for signals, through a change of leader', async () => {
        const { writer, requests } = await start(
          ({ step }) =>
            step === 1 ? toolCall('confirm', { text: 'x' }, { text: 'y' }) : { content: 'Both.' },
          'active',
        );
        const job = await writer.begin.ask(mode, 'Go');
        await waiting(job);
        await writer.signal('y', 'yes');
        await cluster.until(async () => (await writer.readState()).notes.length === 1);
        await writer.setLeaderAt((await cluster.leaderOf(writer)) === 's2' ? 's3' : 's2');
        await writer.signal('x', 'no');
        expect(await job.result()).to.equal('Both.');
        expect((await writer.readState()).notes).to.deep.equal(['y: yes', 'x: no']);
        expect(requests).to.have.length(2);
        await cluster.assertAgree(writer);
      });

      it('aborts the request on a cancel', async () => {
        const { writer, requests, aborted } = await start(({ step }) =>
          step === 1 ? toolCall('note', { text: 'a' }) : { content: 'So ', stall },
        );
        const job = await writer.begin.ask(mode, 'Go');
        await cluster.until(() => requests.length === 2);
        await job.cancel();
        await refused(job.result(), 'CANCELLED');
        await cluster.until(() => aborted.length === 1);
        expect((await writer.readState()).notes).to.deep.equal([]);
        expect((await chunksOf(job)).at(-1)).to.deep.equal({ type: 'abort' });
      });

      for (const [where, answer] of [
        ['a tool that waits', toolCall('confirm', { text: 'x' })],
        ['the wait for a retry', busy(200)],
      ] as const) {
        it(`asks no more after a cancel in ${where}`, async () => {
          const { writer, requests } = await start(() => answer);
          const job = await writer.begin.ask(mode, 'Go');
          await cluster.until(async () => (await job.status()).lastSerial >= 3);
          if ('tool_calls' in answer) await waiting(job);
          await job.cancel();
          await refused(job.result(), 'CANCELLED');
          expect((await job.status()).state).to.equal('cancelled');
          expect(requests).to.have.length(1);
        });
      }

      it('keeps to maxRetries, and shows a page neither the cause nor the prompt', async () => {
        const { writer, requests } = await start(() => busy(0));
        const job = await writer.begin.ask(mode, 'A secret', 3);
        const error = await failureOf<Error & { errors: object[] }>(job.result());
        expect(error.message).to.match(/after 4 attempts.*said 429/);
        expect(requests).to.have.length(4);
        expect(JSON.stringify(error.errors)).to.include('429').and.not.include('secret');
        expect((await chunksOf(job)).slice(1)).to.deep.equal([
          { type: 'error', errorText: 'An error occurred.' },
        ]);
      });
    });
  }

  it('retracts a stream that breaks, and takes no half of an answer', async () => {
    const overloaded = 'data: {"error":{"message":"Overloaded","code":400}}\n\n';
    for (const [end, why] of [
      [overloaded, /Overloaded/],
      ['', /without a finish reason/],
    ] as const) {
      const { writer } = await start(() => ({ content: 'Half ', stall: (out) => out.end(end) }));
      const job = await writer.begin.ask('stream', 'Go');
      expect((await failureOf(job.result())).message).to.match(why);
      expect((await chunksOf(job)).map(({ type }) => type)).to.deep.equal(['start', 'error']);
    }
  });

  it('retries a stream that is overloaded halfway, beside another that goes on', async () => {
    const stalled = new Map<string, ServerResponse>();
    const { writer } = await start(({ messages: [{ content: who }] }) =>
      stalled.has(who)
        ? { content: 'Second try.' }
        : { content: `${who}-half `, stall: (out) => stalled.set(who, out) },
    );
    const job = await writer.begin.askAll('stream', ['A', 'B']);
    let seen = '';
    const live = shown(uiMessageStream(job, { resetStep }), (parts) => (seen = parts));
    await cluster.until(() => seen.includes('A-half') && seen.includes('B-half'));
    stalled.get('A')!.end('data: {"error":{"message":"Overloaded","code":503}}\n\n');
    await cluster.until(() => seen.includes('Second try.'));
    stalled.get('B')!.end('data: {"choices":[{"delta":{},"finish_reason":"stop"}]}\n\n');
    expect(await job.result()).to.deep.equal(['Second try.', 'B-half ']);
    expect(withoutRetracted(await live)).to.deep.equal(['step-start', 'B-half ', 'Second try.']);
  });

  it('keeps what the SDK knows an error by, and does not wait for a day', async () => {
    const answers = [busy(7), busy(86_400), 400];
    const { writer } = await start(() => answers.shift()!);
    expect(await writer.call.diagnose()).to.deep.equal([429, true, '7']);
    expect(await writer.call.diagnose()).to.deep.equal([429, false, '86400']);
    expect(await writer.call.diagnose()).to.deep.equal([400, false, undefined]);
  });

  it('serves a compensation through a new model, which can keep out of the output', async () => {
    const { writer, requests } = await start(({ messages }) =>
      messages[0].content === 'Work' ? { stall } : { content: 'Sorry.' },
    );
    const job = await writer.begin.apologise();
    await cluster.until(() => requests.length === 1);
    await job.cancel();
    expect(await job.result()).to.equal('Sorry.');
    expect((await chunksOf(job)).map(({ type }) => type)).to.deep.equal(['start', 'finish']);
  });

  it('stops reading a quiet job once its page has gone', async () => {
    const { writer } = await start(() => ({ stall }));
    const job = await writer.begin.ask('generate', 'Go');
    let state = 'unread';
    const parts = job.output({ after: 1 })[Symbol.asyncIterator]();
    const next = () => ((state = 'reading'), parts.next().finally(() => (state = 'ended')));
    const output = () => ({ [Symbol.asyncIterator]: () => ({ next, return: parts.return }) });
    const result = () => expect.fail('Nobody waits for the result.');
    const reader = uiMessageStream({ ...job, output, result } as Job, {
      onError: () => (state = 'failed'),
    }).getReader();
    await reader.read();
    await cluster.until(() => state === 'reading');
    await reader.cancel();
    await cluster.until(() => state !== 'reading');
    await job.cancel();
    expect(state).to.equal('ended');
  });

  it("refuses a model's name in place of a model", async () => {
    const { writer } = await start(() => 500);
    await refused(writer.call.misuse(), 'INVALID_ARGUMENT', /language model.*not 'openai\/gpt'/);
  });
});
