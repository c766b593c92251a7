import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { startModel, toolCall } from '../agents/model.js';

const agents = fileURLToPath(new URL('../../agents/assistant.ts', import.meta.url));
const STRATEGIES = ['passive', 'active', 'quorum'];

describe('an LLM job on real processes', function () {
  this.timeout(120_000);
  let cluster;
  let models = [];

  before(async () => (cluster = await TestCluster.start({ agents, backend: 'process' })));
  after(() => {
    for (const model of models) model.close();
    return cluster.stop();
  });

  it('goes on from step 3 of 5 after SIGKILL of its leader, under each strategy', async () => {
    let killed = false;
    const answer = ({ step, messages }) => {
      if (step === 3 && !killed) return new Promise(() => {});
      if (step < 4) return toolCall('remember', { topic: `${step}`, text: `fact ${step}` });
      return step === 4 ? toolCall('recall', { topic: '1' }) : { content: messages.at(-1).content };
    };
    models = await Promise.all(STRATEGIES.map(() => startModel(answer)));
    const assistants = await Promise.all(
      STRATEGIES.map((strategy, i) =>
        cluster.client.startTask('Assistant', strategy, { strategy, input: models[i].settings }),
      ),
    );
    await cluster.settled();
    for (const assistant of assistants) await assistant.setLeaderAt('s1');

    const replies = Promise.all(assistants.map((assistant) => assistant.call.ask('Go.')));
    await cluster.until(() => models.every(({ requests }) => requests.at(-1)?.step === 3));
    killed = true;
    await cluster.crash('s1');

    expect(await replies).to.deep.equal(['fact 1', 'fact 1', 'fact 1']);
    for (const { requests } of models) {
      expect(requests.map(({ step }) => step)).to.deep.equal([1, 2, 3, 3, 4, 5]);
      expect(requests[3]).to.deep.equal(requests[2]);
      expect(new Set(requests.map(({ key }) => key)).size).to.equal(5);
    }
    for (const assistant of assistants) await cluster.assertAgree(assistant);
  });
});
