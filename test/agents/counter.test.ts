import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { Counter } from '../../agents/counter.js';

describe('the counter', () => {
  let cluster: TestCluster;
  before(async () => (cluster = await TestCluster.start({ agents: [Counter], servers: 3 })));
  after(() => cluster.stop());

  it('counts each call once, though its leader crashes under them', async () => {
    const hits = await cluster.client.startTask(Counter, 'hits');
    await cluster.crashAt('before-reply', { task: hits });
    expect(await Promise.all([1, 1, 1].map((one) => hits.call.add(one)))).to.deep.equal([1, 2, 3]);
    await cluster.crashLeaderOf(hits);
    expect(await hits.call.get()).to.equal(3);
  });
});
