import { expect } from 'chai';
import { TaskShell } from 'darx';
import { refused } from '../../support/failure.js';
import { outside, storiesOf, takeOver } from '../story.js';

class Thinker extends TaskShell {
  state = {};

  async think() {
    await this.ctx.effect('think', () => {
      outside.seen.push('begun');
      return outside.sleep(60_000);
    });
    return 'done';
  }
  tell(name) {
    this.ctx.findTask(name).send.think();
  }
}

const story = storiesOf(Thinker);

async function handOver(cluster, task) {
  const leader = await cluster.leaderOf(task);
  await task.setLeaderAt(cluster.servers.find((id) => id !== leader));
}

describe('a handover', () => {
  /** Interrupts the running turn with each of `changes` in turn. */
  async function interrupt(cluster, task, changes) {
    for (const [i, change] of changes.entries()) {
      await outside.saw('begun', i + 1);
      await cluster.until(async () => {
        const { replicants } = await task.status();
        return replicants.filter(({ inSync }) => inSync).length === 3;
      });
      await change(cluster, task);
    }
  }
  async function restartLeader(cluster, task) {
    const leader = await cluster.leaderOf(task);
    await cluster.stopServer(leader);
    await cluster.restart(leader);
  }

  story('does not count against a message that leaders fell under', async ({ cluster, start }) => {
    const thinker = await start(Thinker, 'thinker');
    const reply = thinker.call.think();
    const changes = [takeOver, restartLeader, restartLeader, takeOver, takeOver, restartLeader];
    await interrupt(cluster, thinker, changes);
    expect(await reply).to.equal('done');
  });

  story('does not clear such a message either', async ({ cluster, start }) => {
    const thinker = await start(Thinker, 'thinker');
    const reply = refused(thinker.call.think(), 'POISON_MESSAGE');
    const changes = [takeOver, restartLeader, takeOver, takeOver, restartLeader, takeOver];
    await interrupt(cluster, thinker, changes);
    await reply;
  });

  story(
    'does not count against the sends in the outbox',
    async ({ cluster, start }) => {
      const [a, b] = [await start(Thinker, 'a'), await start(Thinker, 'b')];
      await b.suspend();
      await b.send.tell('nobody');
      await a.call.tell('b');
      for (let i = 0; i < 3; i++) await handOver(cluster, a);
      await b.resume();
      await outside.saw('begun');
      expect((await b.inspect()).mailbox).to.deep.equal([{ handler: 'think', attempts: 0 }]);
    },
    { limits: { mailboxMessages: 1 } },
  );
});
