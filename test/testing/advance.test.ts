import { expect } from 'chai';
import { TaskShell } from 'darx';
import { TestCluster, simulate } from 'darx/testing';
import { failureOf } from '../support/failure.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

class Diary extends TaskShell {
  static expireAfterMs = 10 * DAY;
  state = { began: 0, lines: [] };

  plan() {
    this.state.began = this.ctx.now();
    this.ctx.every(20 * HOUR, 'note', 'tick');
    this.ctx.after(45_000, 'note', 'soon');
    this.ctx.after(DAY, 'chain');
  }
  chain() {
    this.ctx.after(5000, 'note', 'chained');
  }
  note(what) {
    this.state.lines.push([what, Math.round((this.ctx.now() - this.state.began) / 1000)]);
  }
  async wait(timeoutMs) {
    await this.ctx.waitFor('never', { timeoutMs }).catch(() => {});
    return this.ctx.now();
  }
  retry() {
    let attempts = 0;
    const work = () => {
      if (++attempts < 5) throw new Error('not yet');
    };
    return this.ctx.effect('flaky', work, { retries: 5, backoffMs: 50_000 });
  }
}

const eventsOf = async (cluster, kind) =>
  (await cluster.client.stats()).reduce(
    (sum, { eventCounts }) => sum + (eventCounts[kind] ?? 0),
    0,
  );

describe('cluster.advance', () => {
  const agents = [Diary];

  it('fires the timers of three days on time, with few frames and no suspicion', () =>
    simulate({ agents, seeds: 3 }, async (cluster) => {
      const { client, clock } = cluster;
      const diaries = [await client.startTask(Diary, 'named'), client.task(Diary, 'keyed')];
      for (const diary of diaries) await diary.call.plan();
      const job = await client.task(Diary, 'waiter').begin.wait(2 * DAY);
      const result = job.result();
      const takeovers = await eventsOf(cluster, 'takeover');
      const [began, { frames }] = [clock.now(), cluster.traffic()];
      await cluster.advance(3 * DAY);
      expect(clock.now() - began).to.be.closeTo(3 * DAY, 1);
      expect(cluster.traffic().frames - frames).to.be.below(20_000);
      expect((await result) - began).to.be.closeTo(2 * DAY, 500);
      for (const diary of diaries) {
        expect((await diary.readState()).lines).to.deep.equal([
          ['soon', 45],
          ['tick', 72_000],
          ['chained', 86_405],
          ['tick', 144_000],
          ['tick', 216_000],
        ]);
      }
      expect(await eventsOf(cluster, 'suspect')).to.equal(0);
      expect(await eventsOf(cluster, 'takeover')).to.equal(takeovers);
    }));

  it('lets a silent crash be noticed, and leaps while the server stays down', () =>
    simulate({ agents, seeds: 3 }, async (cluster) => {
      const diary = await cluster.client.startTask(Diary, 'named');
      await diary.call.plan();
      await cluster.crash(await cluster.leaderOf(diary), { silent: true });
      const { frames } = cluster.traffic();
      await cluster.advance(DAY - HOUR);
      expect(cluster.traffic().frames - frames).to.be.below(20_000);
      expect((await diary.readState()).lines).to.deep.equal([
        ['soon', 45],
        ['tick', 72_000],
      ]);
    }));

  it("stops for an effect's retries, for expiry and for the test's own timers", () =>
    simulate({ agents }, async (cluster) => {
      const diary = cluster.client.task(Diary, 'keyed');
      const job = await diary.begin.retry();
      const halfway = cluster.sleep(HOUR).then(() => job.status());
      await cluster.advance(11 * DAY);
      const { state, begunAt, endedAt } = await halfway;
      expect(state).to.equal('done');
      expect(endedAt - begunAt).to.be.closeTo(230_000, 500);
      const error = await failureOf(cluster.client.findTask(diary.name).readState());
      expect(error.code).to.equal('UNKNOWN_AGENT');
    }));

  it('refuses a time that is no length', () =>
    simulate({ agents }, async (cluster) => {
      for (const ms of [-1, NaN, Infinity])
        expect((await failureOf(cluster.advance(ms))).code).to.equal('INVALID_ARGUMENT');
    }));

  it('steps the time of day of real servers, for good', async () => {
    const cluster = await TestCluster.start({ agents });
    try {
      const diary = await cluster.client.startTask(Diary, 'named');
      const job = await diary.begin.wait(3 * DAY);
      await cluster.advance(3 * DAY);
      expect((await job.result()) - Date.now()).to.be.closeTo(3 * DAY, 60_000);
      await cluster.heal();
      expect(await diary.call.wait(0)).to.be.closeTo(cluster.clock.now(), 60_000);
    } finally {
      await cluster.stop();
    }
  });
});
