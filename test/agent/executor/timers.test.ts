import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { atEachCrashPoint, outage, outside, storiesOf, takeOver } from '../story.js';

class Clock extends TaskShell {
  state = { rings: [], times: [], ticker: '' };

  after(ms, handler, ...args) {
    return this.ctx.after(ms, handler, ...args);
  }
  every(ms, handler, ...args) {
    return (this.state.ticker = this.ctx.every(ms, handler, ...args));
  }
  cancel(id) {
    return this.ctx.cancel(id);
  }
  ring(label) {
    this.state.rings.push(label);
    this.state.times.push(this.ctx.now());
  }
  _ringInPrivate(label) {
    this.ring(label);
  }
  ringUpTo(times) {
    this.ring(this.state.rings.length + 1);
    if (this.state.rings.length === times) this.cancel(this.state.ticker);
  }
  async ringSlowly(ms) {
    await this.ctx.effect('wait', () => outside.sleep(ms));
    this.ring('slow');
  }
  async cancelLater(ms, id) {
    await this.ctx.effect('wait', () => outside.sleep(ms));
    return this.cancel(id);
  }
  setAndCancel() {
    const id = this.after(0, 'ring', 'never');
    return [this.cancel(id), this.cancel(id)];
  }
  setMany(...delays) {
    for (const [i, ms] of delays.entries()) this.after(ms, 'ring', i);
  }
  changeThenFail(id) {
    this.after(0, 'ring', 'never');
    this.cancel(id);
    throw new Error('undone');
  }
}

const story = storiesOf(Clock);
const rings = async (clock) => (await clock.readState()).rings;
const spent = (cluster, clock) => cluster.until(async () => (await clock.status()).timers === 0);

describe('timers', () => {
  story('fire once each, in the order of their times, never early', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    const before = cluster.clock.now();
    await clock.call.setMany(3000, 1000, 1000, -5);
    await spent(cluster, clock);
    const { rings, times } = await clock.readState();
    expect(rings).to.deep.equal([3, 1, 2, 0]);
    expect(times[3] - before).to.be.within(3000, 3200);
  });

  story('fire once through a crash at each point', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    for (const point of ['before-handler', 'after-handler', 'partial-replication']) {
      await cluster.settled();
      await clock.call.after(1000, 'ring', point);
      await (
        await cluster.crashAt(point, { task: clock })
      ).sprung;
      await spent(cluster, clock);
      await cluster.heal();
    }
    await atEachCrashPoint(cluster, clock, () => clock.call.after(0, 'ring', 'set'));
    await spent(cluster, clock);
    expect(await rings(clock)).to.have.length(7);
  });

  story('keep their times through a takeover and a restart', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    const before = cluster.clock.now();
    await clock.call.setMany(30_000, 12_000, 11_000);
    await takeOver(cluster, clock);
    await outage(cluster, 15_000);
    await spent(cluster, clock);
    const { rings, times } = await clock.readState();
    expect(rings).to.deep.equal([2, 1, 0]);
    expect(times[2] - before).to.be.within(30_000, 30_200);
  });

  story('keep the beat, and stop when they cancel themselves', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    await clock.call.every(3000, 'ringUpTo', 4);
    await cluster.sleep(3500);
    await takeOver(cluster, clock);
    await spent(cluster, clock);
    const { times } = await clock.readState();
    expect(times).to.have.length(4);
    for (const [i, time] of times.entries()) expect(time - times[0]).to.be.closeTo(3000 * i, 100);
  });

  story('fire once for all the ticks of a long outage', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    await clock.call.every(10_000, 'ring', 'tick');
    await outage(cluster, 95_000);
    await cluster.until(async () => (await rings(clock)).length >= 2);
    const { times } = await clock.readState();
    expect(times[1] - times[0]).to.be.closeTo(10_000, 100);
  });

  story('do not pile up behind a slow handler', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    const id = await clock.call.every(10, 'ringSlowly', 500);
    await cluster.sleep(3000);
    expect((await clock.status()).mailbox).to.be.at.most(1);
    expect(await clock.call.cancel(id)).to.equal(true);
    expect(await clock.status()).to.include({ mailbox: 0, timers: 0 });
  });

  story('wait while the agent is suspended, and then fire once', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    const id = await clock.call.every(1000, 'ring', 'tick');
    await clock.suspend();
    await cluster.sleep(5000);
    await takeOver(cluster, clock);
    expect(await rings(clock)).to.deep.equal([]);
    await clock.resume();
    await clock.call.cancel(id);
    expect(await rings(clock)).to.deep.equal(['tick']);
  });

  story('do not fire once cancelled, though already due', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    const id = await clock.call.after(500, 'ring', 'never');
    const cancelled = clock.call.cancelLater(3000, id);
    await cluster.until(async () => (await clock.status()).mailbox === 2);
    await takeOver(cluster, clock);
    expect(await cancelled).to.equal(true);
    expect(await clock.call.setAndCancel()).to.deep.equal([true, false]);
    for (const gone of [id, 'timer-99', '']) expect(await clock.call.cancel(gone)).to.equal(false);
    await cluster.sleep(1000);
    expect(await rings(clock)).to.deep.equal([]);
  });

  story('are neither set nor cancelled by a turn that throws', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    await failureOf(clock.call.changeThenFail(await clock.call.after(1000, 'ring', 'kept')));
    await spent(cluster, clock);
    expect(await rings(clock)).to.deep.equal(['kept']);
  });

  story('may run a method that nobody else can call', async ({ cluster, start }) => {
    const clock = await start(Clock, 'clock');
    await clock.call.after(0, '_ringInPrivate', 'own');
    await refused(clock.sendSyncMessage('_ringInPrivate', 'other'), 'UNKNOWN_HANDLER');
    await spent(cluster, clock);
    expect(await rings(clock)).to.deep.equal(['own']);
  });

  story(
    'are refused when they are set, if they could never fire',
    async ({ start }) => {
      const clock = await start(Clock, 'clock');
      await refused(clock.call.after(1, 'rign'), 'UNKNOWN_HANDLER', /mean "ring"/);
      await refused(clock.call.after(1, 'onStart'), 'UNKNOWN_HANDLER');
      await refused(clock.call.after(NaN, 'ring'), 'INVALID_ARGUMENT');
      await refused(clock.call.every(0, 'ring'), 'INVALID_ARGUMENT');
      await refused(clock.call.setMany(1, 2, 3), 'LIMIT_EXCEEDED', /timers/);
    },
    { limits: { timers: 2 }, strategies: ['passive'] },
  );

  story(
    'fire the right number of times under chaos',
    async ({ cluster, start }) => {
      const [ticking, ringing] = [await start(Clock, 'ticking'), await start(Clock, 'ringing')];
      await ticking.call.every(500, 'ringUpTo', 30);
      await ringing.call.setMany(...Array.from({ length: 30 }, (_, i) => 500 * i));
      cluster.chaos();
      await cluster.sleep(15_000);
      await cluster.heal();
      for (const clock of [ticking, ringing]) {
        await spent(cluster, clock);
        expect(new Set(await rings(clock)).size).to.equal(30);
        expect(await rings(clock)).to.have.length(30);
      }
    },
    { limits: { poisonAttempts: 100 } },
  );
});
