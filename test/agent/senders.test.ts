import { expect } from 'chai';
import { TaskShell } from 'darx';
import { outage, storiesOf, takeOver } from './story.js';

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

const story = storiesOf(Tally);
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
