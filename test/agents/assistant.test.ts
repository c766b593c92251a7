import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { Assistant } from '../../agents/assistant.js';
import { failureOf } from '../support/failure.js';
import { startModel, toolCall } from './model.js';

// The model is reached over real HTTP, which a simulation cannot wait for.
describe('the assistant', () => {
  let cluster: TestCluster;
  let model: Awaited<ReturnType<typeof startModel>> | undefined;
  before(async () => (cluster = await TestCluster.start({ agents: [Assistant] })));
  afterEach(() => model?.close());
  after(() => cluster.stop());

  it('does not start without an endpoint', async () => {
    const error = await failureOf(cluster.client.startTask(Assistant, 'lost'));
    expect(error.name).to.equal('ZodError');
  });

  it('retries an overloaded model, gives up on a refusal, and keeps nothing of it', async () => {
    const answers = [
      { status: 429, headers: { 'retry-after': '0' } },
      toolCall('remember', { topic: 'a', text: 'b' }),
      400,
    ];
    model = await startModel(() => answers.shift()!);
    const assistant = await cluster.client.startTask(Assistant, 'bot', { input: model.settings });
    const error = await failureOf(assistant.call.ask('Hello?'));
    expect(error.message).to.match(/said 400/);
    expect(model.requests.map(({ step }) => step)).to.deep.equal([1, 1, 2]);
    expect(await assistant.readState()).to.deep.include({ messages: [], notes: new Map() });
  });

  it('takes no refusal or cut-off answer for an answer, and goes on after them', async () => {
    const answers = [
      { content: null, refusal: 'Not that.' },
      { content: null },
      { content: 'It is gr', finish_reason: 'length' },
      { content: 'Hello.' },
    ];
    model = await startModel(() => answers.shift()!);
    const assistant = await cluster.client.startTask(Assistant, 'shy', { input: model.settings });
    for (const why of [/refused.*Not that/, /no whole answer/, /cut off.*It is gr/]) {
      expect((await failureOf(assistant.call.ask('Well?'))).message).to.match(why);
    }
    expect(await assistant.call.ask('Hello?')).to.equal('Hello.');
    expect(model.requests[3].messages).to.deep.equal([{ role: 'user', content: 'Hello?' }]);
  });

  it('asks again only for the step that its leader crashed in', async () => {
    model = await startModel(async ({ step, messages }) => {
      if (model!.requests.length === 3) await cluster.crashLeaderOf('clerk');
      if (step === 1) return toolCall('remember', { topic: 'door', text: 'green' });
      if (step === 2) return toolCall('recall', { subject: 'door' });
      if (step === 3) return toolCall('recall', { topic: 'door' });
      return { content: `It is ${messages.at(-1)!.content}.` };
    });
    const assistant = await cluster.client.startTask(Assistant, 'clerk', { input: model.settings });
    expect(await assistant.call.ask('What colour is the door?')).to.equal('It is green.');
    expect(model.requests.map(({ step }) => step)).to.deep.equal([1, 2, 3, 3, 4]);
    expect(model.requests[2].messages.at(-1)!.content).to.match(/Invalid input for tool recall/);
    const { messages } = await assistant.readState();
    expect(messages.filter(({ role }) => role === 'tool')).to.have.length(3);
  });
});
