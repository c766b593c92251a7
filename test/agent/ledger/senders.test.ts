import { expect } from 'chai';
import { TaskShell } from 'darx';
import { outage, storiesOf, takeOver } from '../story.js';

class Tally extends TaskShell {
  state = { count: 0 };

  add() {
    return ++this.state.count;
  }
  async relay() {
    this.ctx.findTask('tally').send.add();
    return this.ctx.findTask('tally').call.add();
  }
}

class Payer extends TaskShell {
  state = {};

  send(item) {
    this.ctx.findTask('till').send.take(item);
  }
  call(item) {
    return this.ctx.findTask('till').call.take(item);
  }
}

class Till extends TaskShell {
  state = { got: [] };

  take(item) {
    this.state.got.push(item);
  }
}

const story = storiesOf(Tally, Payer, Till);
const limits = { senders: 8 };

/** Clients that each make one call and go, every other one without a goodbye. */
async function crowd(cluster, size) {
  for (let i = 0; i < size; i++) {
    const client = await cluster.connect();
    await client.findTask('tally').call.add();
    await (i % 2 ? client.close() : cluster.crash(client));
  }
}

describe('the reply cache', () => {
  story(
    'stays bounded while clients come and go',
    async ({ cluster, start }) => {
      const tally = await start(Tally, 'tally');
      for (const fault of [takeOver, (cluster) => outage(cluster)]) {
        await crowd(cluster, 30);
        await fault(cluster, tally);
        expect((await tally.status()).senders).to.equal(8);
      }
      expect(await tally.call.add()).to.equal(61);
    },
    { limits },
  );

  story(
    'serves clients whose clocks are far apart',
    async ({ cluster, start }) => {
      const tally = await start(Tally, 'tally');
      await cluster.skewClock('client', 86_400_000);
      await tally.call.add();
      await crowd(cluster, 20);
      expect(await tally.call.add()).to.equal(22);
    },
    { limits },
  );

  story(
    'serves more agents than it can remember',
    async ({ cluster, start }) => {
      const tally = await start(Tally, 'tally');
      const relays = await Promise.all([...'abcdef'].map((name) => start(Tally, name)));
      for (let round = 0; round < 3; round++) {
        await Promise.all(relays.map((relay) => relay.call.relay()));
        await cluster.settled();
      }
      expect(await tally.call.add()).to.equal(37);
    },
    { limits: { senders: 2 } },
  );
});

describe('an agent whose receiver has forgotten other senders', () => {
  const payers = ['s1', 's2', 's3'];
  const options = {
    servers: [...payers.map((id) => ({ id, agents: [Payer] })), { id: 'far', agents: [Till] }],
    limits: { senders: 2 },
    varyLimits: false,
  };

  /** A payer whose leader cannot reach the till. */
  async function cutOff({ cluster, start }) {
    const till = await start(Till, 'till', { replicas: 1, strategy: 'passive' });
    const payer = await start(Payer, 'payer');
    await cluster.settled();
    const leader = await cluster.leaderOf(payer);
    const others = payers.filter((id) => id !== leader);
    const mend = await cluster.partition(leader, 'far');
    await cluster.sleep(2000);
    const times = async (item) => (await till.readState()).got.filter((x) => x === item).length;
    const crowdOut = async () => {
      for (const name of 'abc') {
        const other = await start(Payer, name);
        if ((await cluster.leaderOf(other)) === leader) await other.setLeaderAt(others[0]);
        await other.call.call(name);
      }
    };
    return { payer, leader, others, mend, times, crowdOut };
  }

  for (const how of ['send', 'call']) {
    story(
      `does not repeat, once deposed, a ${how} that its successor delivered`,
      async (stage) => {
        const { cluster } = stage;
        const { payer, leader, others, mend, times, crowdOut } = await cutOff(stage);
        await payer.send[how]('mine');
        await cluster.sleep(500);
        await cluster.partition(leader, ['names', 'client', ...others]);
        await cluster.until(() => times('mine'));
        await crowdOut();
        await mend();
        await cluster.sleep(10_000);
        expect(await times('mine')).to.equal(1);
        await cluster.heal();
        await cluster.settled();
      },
      options,
    );

    story(
      `still delivers a ${how} that waited meanwhile`,
      async (stage) => {
        const { payer, mend, times, crowdOut } = await cutOff(stage);
        await payer.send[how]('mine');
        await stage.cluster.sleep(500);
        await crowdOut();
        await mend();
        await stage.cluster.until(() => times('mine'));
        await stage.cluster.settled();
        expect([await times('mine'), await payer.deadLetters()]).to.deep.equal([1, []]);
      },
      options,
    );
  }
});
