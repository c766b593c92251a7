import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { backUp } from '../../../src/client/backup/backup.js';
import { restore } from '../../../src/client/backup/restore.js';
import { refused } from '../../support/failure.js';
import { outage, outside, storiesOf, takeOver } from '../story.js';

const filler = (bytes) => 'x'.repeat(bytes);

class Hoarder extends TaskShell {
  state = { rings: 0 };

  set(ms, ...sizes) {
    return sizes.map((bytes) => this.ctx.after(ms, '_ring', filler(bytes)));
  }
  replace(id, bytes) {
    this.ctx.cancel(id);
    return this.set(3_600_000, bytes);
  }
  repeat(text) {
    this.state.rings++;
    this.ctx.after(1000, 'repeat', text);
  }
  _ring() {
    this.state.rings++;
  }
  async gather(...steps) {
    const got = [];
    for (const step of steps) {
      const work = async () => {
        outside.seen.push(step);
        if (step === 'throw') throw new Error(filler(4000));
        return step === 'pause' ? outside.sleep(3000) : filler(step);
      };
      got.push(
        await this.ctx.effect('get', work).then(
          (text) => text?.length,
          (error) => error.code,
        ),
      );
    }
    return got;
  }
  async callAndLeave(handler, ...sizes) {
    for (const bytes of sizes) this.ctx.findTask<Hoarder>('other').call[handler](filler(bytes));
  }
}

const story = storiesOf(Hoarder);

describe('limits in bytes', () => {
  story(
    "bound timers' arguments, until timers fire or are cancelled",
    async ({ cluster, start }) => {
      const agent = await start(Hoarder, 'agent');
      await refused(agent.call.set(1, 6000, 6000), 'LIMIT_EXCEEDED', /timerBytes/);
      const [id] = await agent.call.set(3_600_000, 4000);
      await agent.call.set(20_000, 4000);
      await outage(cluster);
      await refused(agent.call.set(1, 4000), 'LIMIT_EXCEEDED', /timerBytes/);
      await agent.call.replace(id, 5000);
      await cluster.until(async () => (await agent.readState()).rings === 1);
      await agent.call.set(1, 4000);
    },
    { limits: { timerBytes: 10_000, compactionBytes: 1 } },
  );

  story(
    'let a timer that fills the limit set its successor',
    async ({ cluster, start }) => {
      const agent = await start(Hoarder, 'agent');
      await agent.call.repeat(filler(9000));
      await cluster.until(async () => (await agent.readState()).rings >= 3);
    },
    { limits: { timerBytes: 10_000 } },
  );

  story(
    "bound a turn's results and errors, also across a takeover",
    async ({ cluster, start }) => {
      const agent = await start(Hoarder, 'agent');
      const got = agent.call.gather(4000, 4000, 4001, 'pause', 4002, 'throw', 10);
      await outside.saw('pause');
      await takeOver(cluster, agent);
      const over = 'LIMIT_EXCEEDED';
      expect(await got).to.deep.equal([4000, 4000, over, undefined, over, over, 10]);
      expect(outside.seen.filter((step) => step === 4001)).to.have.length(1);
      expect(await agent.call.gather(4000)).to.deep.equal([4000]);
    },
    { limits: { turnBytes: 10_000 } },
  );

  story(
    'count the calls that nobody awaits as sends',
    async ({ start }) => {
      const [agent, other] = [await start(Hoarder, 'agent'), await start(Hoarder, 'other')];
      await other.suspend();
      await refused(agent.call.callAndLeave('gather', 6000, 6000), 'TOO_LARGE');
      await refused(agent.call.callAndLeave(filler(300), 1), 'INVALID_ARGUMENT', /handler's name/);
      // The receiver's mailbox takes the first, and the second stays in the outbox.
      await agent.call.callAndLeave('gather', 4000, 4000);
      await refused(agent.call.callAndLeave('gather', 1), 'LIMIT_EXCEEDED', /undelivered/);
    },
    { limits: { turnBytes: 10_000, outboxBytes: 3000, mailboxMessages: 1 } },
  );

  it('let an agent that was stored past them open and run', async () => {
    const parts: Uint8Array[] = [];
    await simulate({ agents: [Hoarder] }, async (cluster) => {
      Object.assign(outside, { cluster, seen: [] });
      const agent = await cluster.client.startTask(Hoarder, 'agent');
      await agent.call.set(3_600_000, 9000, 9000);
      await agent.call.repeat(filler(9000));
      await agent.send.gather(9000, 9000, 'pause');
      await outside.saw('pause');
      await backUp(cluster.client.router, { write: async (bytes) => void parts.push(bytes) });
    });
    const file = Buffer.concat(parts);
    const read = async (at, length) => file.subarray(at, at + length);
    const limits = { timerBytes: 10_000, turnBytes: 10_000 };
    await simulate({ agents: [Hoarder], limits }, async (cluster) => {
      Object.assign(outside, { cluster, seen: [] });
      await restore(cluster.client.router, { name: 'backup', size: file.length, read });
      // The first client of each run has the same id, whose serials the agent has seen.
      const agent = (await cluster.connect()).findTask<Hoarder>('agent');
      await cluster.until(async () => (await agent.readState()).rings >= 4);
      expect(outside.seen).to.deep.equal(['pause']);
      expect(await agent.deadLetters()).to.deep.equal([]);
      await refused(agent.call.set(1, 1), 'LIMIT_EXCEEDED', /timerBytes/);
    });
  });
});
