import { expect } from 'chai';
import { TaskShell } from 'darx';
import { ClockWatch } from '../../../src/agent/executor/clock-watch.js';
import { outside, storiesOf } from '../story.js';

class Bell extends TaskShell {
  state = { rungAt: 0, visits: 0 };

  after(ms, label) {
    this.ctx.after(ms, '_ring', label);
    return this.ctx.now() + ms;
  }
  beat() {
    this.ctx.every(1000, '_ring', 'every');
    this.ctx.after(1000, '_again');
  }
  visit() {
    return ++this.state.visits;
  }
  visitOther(name) {
    return this.ctx.findTask<Bell>(name).call.visit();
  }
  async _again() {
    await this._ring('chain');
    this.ctx.after(1000, '_again');
  }
  async _ring(label) {
    this.state.rungAt = this.ctx.now();
    await this.ctx.effect('ring', () => void outside.seen.push(label));
  }
}

const story = storiesOf(Bell);
const setClocks = (cluster, ms, ids = cluster.servers) =>
  Promise.all(ids.map((id) => cluster.skewClock(id, ms)));

async function expectBeats(cluster) {
  outside.seen = [];
  await cluster.sleep(6000);
  for (const label of ['every', 'chain']) {
    expect(outside.seen.filter((one) => one === label).length, label).to.be.within(4, 7);
  }
}

describe('a clock that steps', () => {
  story('neither stops nor hurries a beat', async ({ cluster, start }) => {
    await (await start(Bell, 'bell')).call.beat();
    for (const ms of [50_000, 0, -3_600_000, 0]) {
      await setClocks(cluster, ms);
      await expectBeats(cluster);
    }
  });

  story('does not stop a beat under a successor whose clock lags', async ({ cluster, start }) => {
    const bell = await start(Bell, 'bell');
    await setClocks(cluster, 3_600_000, [await cluster.leaderOf(bell)]);
    await bell.call.beat();
    await cluster.sleep(2500);
    await cluster.crashLeaderOf(bell);
    await cluster.leaderOf(bell);
    await expectBeats(cluster);
    await cluster.heal();
  });

  story('forward fires what is overdue, in order, and no more', async ({ cluster, start }) => {
    const bell = await start(Bell, 'bell');
    await bell.call.after(3_000_000, 'second');
    await bell.call.after(2_000_000, 'first');
    await bell.call.after(3_610_000, 'later');
    await setClocks(cluster, 3_600_000);
    await cluster.sleep(2000);
    expect(outside.seen).to.deep.equal(['first', 'second']);
    await cluster.sleep(9000);
    expect(outside.seen).to.deep.equal(['first', 'second', 'later']);
  });

  story('back leaves a timer its delay', async ({ cluster, start }) => {
    const bell = await start(Bell, 'bell');
    await bell.call.after(10_000, 'due');
    await setClocks(cluster, -50_000);
    await cluster.sleep(9500);
    expect(outside.seen).to.deep.equal([]);
    await cluster.sleep(1000);
    expect(outside.seen).to.deep.equal(['due']);
  });

  story('back a little makes no timer early by ctx.now()', async ({ cluster, start }) => {
    const bell = await start(Bell, 'bell');
    const dueAt = await bell.call.after(5000, 'due');
    await setClocks(cluster, -800);
    await outside.saw('due');
    await bell.call.visit();
    expect((await bell.readState()).rungAt).to.be.at.least(dueAt);
  });

  story(
    'back has no new client or agent refused',
    async ({ cluster, start }) => {
      const bell = await start(Bell, 'bell');
      for (const [round, ms] of [50_000, 0].entries()) {
        await setClocks(cluster, ms);
        for (let i = 0; i < 3; i++) {
          const client = await cluster.connect();
          await cluster.skewClock(client, ms);
          await client.findTask('bell').call.visit();
          await (await start(Bell, `guest-${round}-${i}`)).call.visitOther('bell');
        }
      }
      expect(await bell.call.visit()).to.equal(13);
    },
    { limits: { senders: 2 } },
  );

  it('is watched by one timeout for all agents, and by none once they have no timers', () => {
    let timeouts = 0;
    const clock = {
      now: () => 0,
      monotonic: () => 0,
      defer() {},
      after: () => (timeouts++, { cancel: () => void timeouts-- }),
    };
    const listeners = [() => {}, () => {}];
    for (const listener of listeners) ClockWatch.of(clock).add(listener);
    expect(timeouts).to.equal(1);
    for (const listener of listeners) ClockWatch.of(clock).delete(listener);
    expect(timeouts).to.equal(0);
  });
});
