import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import {
  Channel,
  DistributedQueue,
  DistributedReplicantManager,
  MessageDispatcher,
  ReplicatedTree,
} from '../../src/blocks/index.js';
import { TestCluster } from '../../src/testing/index.js';
import { Program, recorder } from './support.js';

describe('blocks on real processes', function () {
  this.timeout(180_000);
  let cluster: TestCluster | undefined;
  let victim: Program | undefined;

  after(async () => {
    await victim?.kill();
    await cluster?.stop();
  });

  it('carry on when a member and the server that leads them are killed together', async () => {
    const agents = fileURLToPath(new URL('fixtures/agents.ts', import.meta.url));
    cluster = await TestCluster.start({ agents, servers: 2, backend: 'process' });
    const { client } = cluster;
    const options = { memberName: 'me' };
    const seen = recorder();
    const [tree, queue, registry, channel, dispatcher] = await Promise.all([
      ReplicatedTree.open(client, 'all', options),
      DistributedQueue.open(client, 'all', options),
      DistributedReplicantManager.join(client, 'all', options),
      Channel.join(client, 'room', seen, options),
      MessageDispatcher.join(client, 'all', () => 'here', options),
    ]);
    const agentNames = [tree, queue, registry, channel, dispatcher.channel].map((b) => b.agentName);
    await cluster.settled();
    await Promise.all(agentNames.map((name) => client.findTask(name).setLeaderAt('s1')));
    await queue.addAll(['first', 'second']);

    victim = new Program(cluster, new URL('fixtures/member.ts', import.meta.url));
    await victim.says(/ready/);
    await registry.add('service', 'me');
    expect(registry.lookupReplicants('service')).to.eql(['victim', 'me']);
    const cast = dispatcher.castMessage('who is there?', { timeoutMs: Infinity });
    await victim.says(/asked/);
    await cluster.settled();

    await Promise.all([victim.kill(), cluster.crash('s1')]);
    await Promise.all([tree.put('/me'), channel.send('anybody?')]);
    expect([...(await cast)].map(({ status }) => status)).to.eql(['value', 'suspected']);
    await cluster.until(() =>
      [tree, queue, registry, channel].every((b) => b.members.length === 1),
    );

    expect(tree.children('/')).to.eql(['victim', 'me']);
    expect(await queue.take()).to.include({ item: 'first', attempt: 2 });
    expect(registry.isMasterReplica('service')).to.equal(true);
    expect(seen.log.filter((line) => line.includes(':'))).to.eql([
      'victim: last words',
      'me: anybody?',
    ]);
  });
});
