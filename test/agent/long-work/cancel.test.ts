import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { outage, outside, storiesOf, takeOver } from '../story.js';
import { reaches, storiesOfBoth } from './support.js';

class Trip extends TaskShell {
  static sleepAfterMs = 500;
  state = { notes: [] };

  note(what) {
    this.state.notes.push(what);
  }
  async book(how, other?) {
    try {
      if (how === 'wait') await this.ctx.waitFor('never');
      if (how === 'call') await this.ctx.findTask<Trip>(other).call.book('effect');
      await this.ctx.effect('book', ({ signal }) => {
        outside.seen.push('book');
        signal.addEventListener('abort', () => outside.seen.push('aborted'));
        return outside.sleep(100_000);
      });
    } catch (error) {
      await this.ctx.effect('refund', async () => {
        outside.seen.push(`refunding ${how}`);
        await outside.sleep(500);
      });
      outside.seen.push(`${how}: ${error.code}`);
      throw error;
    }
  }
  async bookBoth() {
    const book = (what) => this.ctx.effect(what, () => outside.sleep(100_000));
    const [flight, hotel] = [book('flight'), book('hotel')];
    try {
      await flight;
      await hotel;
    } catch {
      this.state.notes.push('given up');
    }
  }
  async loop() {
    for (;;) await this.ctx.effect('pay', () => outside.seen.push('pay')).catch(() => {});
  }
  async stop(name, id) {
    await this.ctx.findTask(name).job(id).cancel();
  }
  async finish(fail) {
    this.ctx.terminate();
    await this.ctx.waitFor('done');
    if (fail) throw new Error('not yet');
    return 'finished';
  }
  tell(name) {
    for (const n of [1, 2, 3]) void this.ctx.findTask<Trip>(name).send.note(n);
  }
  wake(name) {
    void this.ctx.findTask(name).signal('done');
  }
  onTerminate() {
    outside.seen.push('onTerminate');
  }
}

const story = storiesOfBoth(Trip);

describe('a cancel', () => {
  story('keeps a queued job from running, and aborts a running effect', async ({ agent }) => {
    const trip = await agent('t');
    const [running, queued] = [await trip.begin.book('effect'), await trip.begin.note('x')];
    const result = refused(queued.result(), 'CANCELLED');
    await queued.cancel();
    await result;
    await outside.saw('book');
    await running.cancel();
    await refused(running.result(), 'CANCELLED');
    expect(outside.seen).to.include.ordered.members(['book', 'aborted', 'refunding effect']);
    expect(await running.status()).to.include({ state: 'cancelled' });
    await running.cancel();
    expect(await trip.readState()).to.deep.equal({ notes: [] });
  });

  story('wakes a wait, and its compensation outlives a takeover', async ({ cluster, agent }) => {
    const [trip, other] = [await agent('t'), await agent('other')];
    const job = await trip.begin.book('wait');
    await cluster.sleep(2000);
    await other.call.stop(trip.name, job.id);
    await outside.saw('refunding wait');
    await takeOver(cluster, trip);
    await refused(job.result(), 'CANCELLED');
    expect(outside.seen).to.include('wait: CANCELLED').and.not.include('book');
  });

  story('that is repeated leaves the compensation alone', async ({ agent }) => {
    const job = await (await agent('t')).begin.book('wait');
    await job.cancel();
    await outside.saw('refunding wait');
    await job.cancel();
    await refused(job.result(), 'CANCELLED');
    expect(outside.seen).to.include('wait: CANCELLED');
  });

  story('that is caught does not come back from an effect not yet awaited', async ({ agent }) => {
    const trip = await agent('t');
    const job = await trip.begin.bookBoth();
    await job.cancel();
    await job.result();
    expect(await trip.readState()).to.deep.equal({ notes: ['given up'] });
  });

  story('reaches the calls that the job waits for', async ({ agent }) => {
    const [trip, hotel] = [await agent('t'), await agent('hotel')];
    await hotel.call.note('open');
    const job = await trip.begin.book('call', hotel.name);
    await outside.saw('book');
    await job.cancel();
    await refused(job.result(), 'CANCELLED');
    await outside.saw('effect: CANCELLED');
    expect(await trip.deadLetters()).to.be.empty;
  });
});

describe('the end of an agent', () => {
  story(
    'comes by force within a second, whatever runs and waits',
    async ({ cluster, client, agent }) => {
      const trip = await agent('t');
      const calls = [trip.call.loop(), trip.call.note(1), trip.call.note(2)].map(failureOf);
      await outside.saw('pay', 3);
      const late = cluster.sleep(1000).then(() => 'late');
      expect(await Promise.race([trip.terminate({ force: true }), late])).to.be.undefined;
      const codes = (await Promise.all(calls)).map(({ code }) => code);
      expect(codes).to.deep.equal(['CANCELLED', 'UNKNOWN_AGENT', 'UNKNOWN_AGENT']);
      expect(outside.seen).not.to.include('onTerminate');
      await refused(client.findTask(trip.name).call.note(3), 'UNKNOWN_AGENT');
    },
    { limits: { windowMessages: 3 } },
  );

  story(
    'by force does not wait for sends that are stuck',
    async ({ cluster, agent, start }) => {
      await (await start(Trip, 'deaf')).suspend();
      const trip = await agent('t');
      await trip.call.tell('deaf');
      const late = cluster.sleep(1000).then(() => 'late');
      expect(await Promise.race([trip.terminate({ force: true }), late])).to.be.undefined;
    },
    { limits: { mailboxMessages: 1 } },
  );

  story('by force fails a turn that sleeps through its wait', async ({ cluster, agent }) => {
    const trip = await agent('t');
    await trip.call.note('first');
    const call = refused(trip.call.book('wait'), 'CANCELLED');
    await cluster.until(async () => (await trip.status()).waiting);
    await takeOver(cluster, trip);
    await cluster.sleep(1000);
    await trip.terminate({ force: true });
    expect((await call).outcome).to.be.undefined;
  });

  story('from outside does not wait for jobs that are over', async ({ cluster, agent }) => {
    const trip = await agent('t');
    await (await trip.begin.note(1)).result();
    const late = cluster.sleep(1000).then(() => 'late');
    expect(await Promise.race([trip.terminate(), late])).to.be.undefined;
  });

  story('from inside gives the result to a reader, though the leader falls', async (set) => {
    const { cluster, agent } = set;
    const trip = await agent('t');
    const job = await trip.begin.finish(false);
    await reaches(cluster, job, 'waiting');
    const far = (await cluster.connect()).findTask(trip.name);
    await trip.signal('done');
    await outside.saw('onTerminate');
    await cluster.sleep(100);
    await outage(cluster, 3000);
    await cluster.leaderOf(far);
    await cluster.sleep(500);
    expect(await far.job(job.id).result()).to.equal('finished');
  });

  storiesOf(Trip)(
    'leaves the jobs of a keyed agent for their usual time',
    async (set) => {
      const { cluster, client, strategy } = set;
      Trip.replication = { strategy, shards: 1 };
      const trip = client.task(Trip, 't');
      await trip.signal('done');
      const job = await trip.begin.finish(false);
      await cluster.sleep(8000);
      expect(await job.result()).to.equal('finished');
      await cluster.sleep(4000);
      expect((await failureOf(job.result())).code).to.be.oneOf(['UNKNOWN_JOB', 'UNKNOWN_AGENT']);
    },
    { limits: { callTimeoutMs: 3000, keepJobMs: 10_000 } },
  );

  story('comes from inside, and leaves time to read the result', async (set) => {
    const { cluster, client, agent } = set;
    const [trip, other] = [await agent('t'), await agent('other')];
    await trip.signal('done');
    await failureOf(trip.call.finish(true));
    const job = await trip.begin.finish(false);
    const queued = failureOf(client.findTask(trip.name).call.note('late'));
    await reaches(cluster, job, 'waiting');
    await other.call.wake(trip.name);
    expect((await queued).code).to.equal('UNKNOWN_AGENT');
    await cluster.sleep(500);
    expect(await job.result()).to.equal('finished');
    expect(outside.seen).to.include('onTerminate');
    await refused(client.findTask(trip.name).call.note(3), 'UNKNOWN_AGENT');
  });
});

describe('a start whose onStart waits', () => {
  class Applicant extends TaskShell {
    state = {};
    async onStart() {
      await this.ctx.effect('apply', () => void outside.seen.push('applied'));
      await this.ctx.waitFor('approved');
    }
  }

  storiesOf(Applicant)('fails when the agent is ended by force', async ({ client, start }) => {
    const started = refused(start(Applicant, 'a'), 'CANCELLED', /by force/);
    await outside.saw('applied');
    await client.findTask('a').terminate({ force: true });
    await started;
    await refused(client.findTask('a').status(), 'UNKNOWN_AGENT');
    expect(outside.seen).to.deep.equal(['applied']);
  });
});
