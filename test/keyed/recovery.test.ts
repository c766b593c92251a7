/** What an operator can do when the names, or all copies of a shard, are lost. */
import { expect } from 'chai';
import { rebuildNames, restartAll, survey } from '../server/disk-support.js';
import { refused } from '../support/failure.js';
import { put, take } from './backup-support.js';
import { Cart, keys, leaderOf, story } from './story.js';

const SHARDS = ['darx.shard/Cart/00000000', 'darx.shard/Cart/80000000'];
const names = keys(12);
const fill = (darx) => Promise.all(names.map((key) => darx.task(Cart, key).call.add(key)));

async function expectFilled(darx) {
  for (const key of names) expect(await darx.task(Cart, key).call.items()).to.deep.equal([key]);
}

class Lone extends Cart {
  static type = 'Cart';
  static replication = { shards: 2, replicas: 1 };
}

/** Fills two shards, and puts the only copy of one on s1 and of the other on s2. Gives a key of the former. */
async function apart(darx, exposed) {
  await fill(darx);
  for (const name of SHARDS) {
    const [shard, server] = [darx.findTask(name), name === exposed ? 's1' : 's2'];
    const former = await leaderOf(shard);
    if (former !== server) await shard.replicateTo(server);
    await shard.setLeaderAt(server);
    if (former !== server) await shard.killReplicantAt(former);
  }
  const leaders = await Promise.all(names.map((key) => leaderOf(darx.task(Cart, key))));
  return names[leaders.indexOf('s1')];
}

describe('rebuilding the names of shards', () => {
  story('keeps keyed agents, their timers, and promotions at any step', async (darx, cluster) => {
    await fill(darx);
    await darx.task(Cart, 'k0').setReplicas(2);
    await darx.task(Cart, 'k1').call.remind(5000);
    const promoted = names.slice(2, 10);
    for (const key of promoted) await darx.task(Cart, key).call.matter(0.9);
    const { agents } = await rebuildNames(cluster);
    expect(agents).to.include.members([...SHARDS, 'Cart/k0']);
    await restartAll(cluster);
    await expectFilled(darx);
    await cluster.until(async () => (await darx.listTasks()).length === 1 + promoted.length);
    await expectFilled(darx);
    await cluster.sleep(5000);
    expect(await darx.task(Cart, 'bell').call.items()).to.deep.equal(['k1']);
  });

  story('leaves the folders alone once it has surveyed them', async (darx, cluster) => {
    await fill(darx);
    const cart = darx.task(Cart, 'k0');
    await cart.call.add('journalled');
    await rebuildNames(cluster);
    await restartAll(cluster);
    await cart.terminate();
    await cluster.advance(60_000);
    await refused(cart.status(), 'UNKNOWN_AGENT');
  });

  for (const lost of SHARDS) {
    story(
      `reports a shard that no folder has, which is then lost and not empty: ${lost}`,
      async (darx, cluster) => {
        const key = await apart(darx, lost);
        const { file } = await take(darx);
        await cluster.sleep(1000);
        const { doubts } = await rebuildNames(cluster, survey(cluster, ['s2', 's3']));
        expect(doubts.map(({ agent }) => agent)).to.deep.equal([lost]);
        await restartAll(cluster, ['s2', 's3']);
        await refused(darx.task(Cart, key).call.items(), 'AGENT_LOST', /darx terminate/);
        await refused(take(darx), 'AGENT_LOST');
        await darx.findTask(lost).terminate();
        await put(darx, file, { agents: [lost] });
        await expectFilled(darx);
      },
      { agents: [Lone] },
    );
  }
});

describe('a shard that has lost data', () => {
  for (const lost of SHARDS) {
    story(
      `says so until it is terminated, and then takes a backup's agents: ${lost}`,
      async (darx, cluster) => {
        const key = await apart(darx, lost);
        const { file } = await take(darx);
        await refused(darx.findTask(lost).terminate(), 'INVALID_ARGUMENT', /is a shard/);
        await cluster.restart('s1', { disk: 'wipe' });
        await refused(darx.task(Cart, key).call.items(), 'AGENT_LOST');
        await refused(darx.task(Cart, key).terminate(), 'AGENT_LOST', /shard/);
        await darx.findTask(lost).terminate();
        const { keyed } = await put(darx, file);
        expect(keyed.restored).to.be.within(1, names.length - 1);
        await expectFilled(darx);
      },
      { agents: [Lone] },
    );
  }

  story('goes on from an older copy once the loss is accepted', async (darx, cluster) => {
    await fill(darx);
    const cart = darx.task(Cart, 'k0');
    await cluster.settled();
    await cluster.crash('s3');
    await cart.call.add('doomed');
    await Promise.all([cluster.crash('s1'), cluster.crash('s2')]);
    await cluster.restart('s3');
    await Promise.all(['s1', 's2'].map((id) => cluster.restart(id, { disk: 'wipe' })));
    await refused(cart.call.items(), 'AGENT_LOST');
    await cart.acceptLoss();
    expect(await cart.call.items()).to.deep.equal(['k0']);
    expect((await cart.status()).rollback.cause).to.equal('accept-loss');
  });
});
