import { expect } from 'chai';
import { RemoteTask, TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { failureOf, refused } from '../../support/failure.js';
import { outage, outside, takeOver, storiesOf } from '../story.js';
import { partsOf, reaches, standing, storiesOfBoth } from './support.js';

class Writer extends TaskShell {
  state: { count: number; by?: string } = { count: 0 };

  add() {
    this.ctx.emit(this.ctx.random());
    return ++this.state.count;
  }
  sign() {
    return (this.state.by = this.ctx.caller);
  }
  fail() {
    this.ctx.emit('before');
    throw new RangeError('no ink');
  }
  async write(words, failures = 0) {
    this.ctx.emit('start');
    const work = async ({ emit }) => {
      const run = outside.seen.push('run');
      const text = [];
      for (let i = 0; i < words; i++) {
        await outside.sleep(100);
        emit(text[text.push(`${run}.${i}`) - 1]);
      }
      if (run <= failures) throw new Error('cut off');
      return text;
    };
    const text = await this.ctx.effect('write', work, { retries: failures });
    this.ctx.emit('end');
    return ['start', ...text, 'end'];
  }
  flood(parts, size) {
    for (let i = 0; i < parts; i++) this.ctx.emit('x'.repeat(size));
  }
  async overflow(size) {
    for (const part of ['x'.repeat(size), 'y'.repeat(size), 'short']) {
      try {
        this.ctx.emit(part);
      } catch {
        this.state.count++;
      }
    }
    await this.ctx.effect('pause', () => outside.seen.push('pause') && outside.sleep(5000));
    return this.state.count;
  }
  async hold() {
    return this.ctx.waitFor('go');
  }
  async watch(name, id) {
    return this.ctx.findTask(name).job(id).result();
  }
  async delegate(name) {
    const job = await this.ctx.findTask<Writer>(name).begin.write(20);
    const parts = await partsOf(job);
    return [standing(parts), await job.result(), (await job.status()).state];
  }
}

const story = storiesOfBoth(Writer);

describe('jobs', () => {
  story('give any client their status, output and result', async ({ cluster, agent }) => {
    const writer = await agent('w');
    const first = await writer.begin.write(3);
    const second = await writer.begin.fail();
    expect(await first.status()).to.include({ state: 'running', handler: 'write' });
    expect(await second.status()).to.include({ state: 'queued', lastSerial: 0 });
    const other = (await cluster.connect()).findTask(writer.name);
    expect(await other.job(first.id).result()).to.deep.equal(['start', '1.0', '1.1', '1.2', 'end']);
    expect(await failureOf(second.result())).to.be.instanceOf(RangeError);
    await outage(cluster);
    expect(await partsOf(other.job(first.id), 4)).to.deep.equal([{ serial: 5, value: 'end' }]);
    expect(await partsOf(second)).to.deep.equal([{ serial: 1, value: 'before' }]);
    expect(await second.status()).to.include({ state: 'failed' });
    expect(await writer.deadLetters()).to.be.empty;
    expect(await writer.call.add()).to.equal(1);
  });

  story('run once, whenever their leader falls', async ({ cluster, agent }) => {
    const writer = await agent('w');
    let count = await writer.call.add();
    for (const point of ['before-handler', 'after-handler', 'before-reply']) {
      const trap = await cluster.crashAt(point, { task: writer });
      const job = await writer.begin.add();
      expect(await job.result()).to.equal(++count);
      expect(await partsOf(job)).to.have.length(1);
      await trap.sprung;
      await cluster.heal();
      await cluster.settled();
    }
  });

  story('remember who began them', async ({ agent }) => {
    const writer = await agent('w');
    const job = await RemoteTask.onBehalfOf(writer, 'alice').begin.sign();
    expect(await job.result()).to.equal('alice');
    expect(await job.status()).to.include({ caller: 'alice' });
    expect(await RemoteTask.onBehalfOf(writer, 'bob').call.sign()).to.equal('bob');
    expect(await writer.call.sign()).to.be.undefined;
  });

  story('are one under one idempotency key, and refuse bad input', async ({ agent }) => {
    const writer = await agent('w');
    const keyed = writer.with({ idempotencyKey: 'k' });
    expect((await keyed.begin.add()).id).to.equal((await keyed.begin.add()).id);
    await refused(keyed.begin.fail(), 'IDEMPOTENCY_CONFLICT');
    await refused(writer.begin.nothing(), 'UNKNOWN_HANDLER', /no handler "nothing"/);
    await refused(writer.sendSyncMessage('#add'), 'UNKNOWN_HANDLER');
    await refused(() => writer.job('x').output({ after: -1 }), 'INVALID_ARGUMENT');
    await refused(writer.job('x').result(), 'UNKNOWN_JOB');
    expect(await writer.readState()).to.deep.equal({ count: 1 });
  });

  story(
    'are kept for a bounded time and in a bounded number',
    async ({ cluster, agent }) => {
      const writer = await agent('w');
      const jobs = [await writer.begin.add(), await writer.begin.add(), await writer.begin.add()];
      await refused(jobs[0].status(), 'UNKNOWN_JOB', /keptJobs/);
      expect(await jobs[1].result()).to.equal(2);
      await cluster.sleep(5001);
      await refused(jobs[2].result(), 'UNKNOWN_JOB', /5000 ms/);
    },
    { limits: { keptJobs: 2, keepJobMs: 5000 } },
  );

  story(
    'can be awaited past every timeout and count of poison',
    async ({ cluster, agent }) => {
      const [boss, writer] = [await agent('boss'), await agent('w')];
      const job = await boss.begin.watch(writer.name, (await writer.begin.hold()).id);
      const result = job.result();
      for (let i = 0; i < 5; i++) {
        await takeOver(cluster, boss);
        await cluster.sleep(4000);
      }
      await writer.signal('go', 7);
      expect(await result).to.equal(7);
    },
    { limits: { handlerTimeoutMs: 1000, callTimeoutMs: 3000, poisonAttempts: 2 } },
  );

  story(
    'can be asked after while more reads wait than a window holds',
    async ({ agent }) => {
      const writer = await agent('w');
      const jobs = [
        await writer.begin.hold(),
        await writer.begin.hold(),
        await writer.begin.hold(),
      ];
      const leaving = new AbortController();
      const left = writer.with({ signal: leaving.signal }).job(jobs[0].id).result();
      const readers = jobs.flatMap((job) => Array.from({ length: 20 }, () => job));
      const results = Promise.all(readers.map((job) => job.result()));
      const outputs = Promise.all(readers.map((job) => partsOf(job)));
      for (let i = 0; i < 5; i++) await jobs[0].status();
      leaving.abort();
      await refused(left, 'ABORTED');
      for (const job of jobs) await writer.signal('go', job.id);
      expect(await results).to.deep.equal(readers.map(({ id }) => id));
      await outputs;
    },
    { limits: { windowMessages: 2, mailboxMessages: 5 } },
  );

  story('can be followed by another agent, through its takeover', async ({ cluster, agent }) => {
    const [boss, writer] = [await agent('boss'), await agent('w')];
    await writer.call.add();
    const job = await boss.begin.delegate(writer.name);
    await outside.saw('run');
    await cluster.sleep(500);
    await takeOver(cluster, boss);
    const [output, result, state] = await job.result();
    expect(output).to.deep.equal(result).and.have.length(22);
    expect(state).to.equal('done');
  });
});

describe("a job's output", () => {
  story('lets its reader leave while the job is quiet', async ({ agent }) => {
    const job = await (await agent('w')).begin.hold();
    const parts = job.output()[Symbol.asyncIterator]();
    const next = parts.next();
    await job.status();
    await parts.return();
    expect(await next).to.include({ done: true });
  });

  story('retracts what a failed or cut-off run has emitted', async ({ cluster, agent }) => {
    const writer = await agent('w');
    const job = await writer.begin.write(10, 1);
    const live = partsOf(job);
    await cluster.until(async () => (await job.status()).lastSerial > 14);
    await takeOver(cluster, writer);
    const parts = await live;
    expect(parts.map(({ serial }) => serial)).to.deep.equal(parts.map((_, i) => i + 1));
    expect(parts.filter(({ retracts }) => retracts)).to.have.length(2);
    expect(standing(parts)).to.deep.equal(await job.result());
    expect(await partsOf(job, 7)).to.deep.equal(parts.slice(7));
  });

  story('reaches a reader as it comes, and does not wait for one', async ({ cluster, agent }) => {
    const job = await (await agent('w')).begin.write(5);
    const reader = job.output()[Symbol.asyncIterator]();
    await reader.next();
    expect((await reader.next()).value).to.deep.equal({ serial: 2, value: '1.0' });
    expect(await job.status()).to.include({ state: 'running' });
    await reaches(cluster, job, 'done');
  });

  for (const limits of [{ outputBytes: 1000 }, { messageBytes: 500 }]) {
    story(
      `is refused alike in a replay, past ${Object.keys(limits)[0]}`,
      async ({ cluster, agent }) => {
        const writer = await agent('w');
        const job = await writer.begin.overflow(600);
        await outside.saw('pause');
        const { lastSerial } = await job.status();
        await takeOver(cluster, writer);
        expect(await job.result())
          .to.equal(3 - lastSerial)
          .and.be.above(0);
        expect(await partsOf(job)).to.have.length(lastSerial);
      },
      { limits },
    );
  }

  story(
    'is bounded in count and in bytes',
    async ({ agent }) => {
      const writer = await agent('w');
      const many = await writer.begin.flood(11, 1);
      await refused(many.result(), 'LIMIT_EXCEEDED', /outputParts/);
      expect(await partsOf(many)).to.have.length(10);
      await refused((await writer.begin.flood(4, 400)).result(), 'LIMIT_EXCEEDED');
      await writer.call.flood(11, 400);
    },
    { limits: { outputParts: 10, outputBytes: 1000 } },
  );
});

describe('an agent that polls for the result of a job', () => {
  const REPORT_BYTES = 100_000;

  class Poller extends TaskShell {
    state = {};
    async report() {
      await this.ctx.waitFor('go');
      return 'x'.repeat(REPORT_BYTES);
    }
    async poll(name, id) {
      await Promise.race([this.ctx.findTask(name).job(id).result(), this.ctx.sleep(50)]);
    }
  }

  storiesOf(Poller)(
    'leaves no pile of the reads that it has given up',
    async ({ cluster, start }) => {
      const [worker, poller] = [await start(Poller, 'worker'), await start(Poller, 'poller')];
      await worker.setLeaderAt('s1');
      await poller.setLeaderAt('s2');
      const job = await worker.begin.report();
      for (let i = 0; i < 30; i++) await poller.call.poll('worker', job.id);
      const before = cluster.traffic().bytes;
      await worker.signal('go');
      await job.result();
      await cluster.settled();
      // Two backups and the client get the report, and so does the last of the reads.
      expect(cluster.traffic().bytes - before).to.be.below(6 * REPORT_BYTES);
    },
    { strategies: ['passive'] },
  );
});

describe('an agent that signals a job and waits for it', () => {
  class Buyer extends TaskShell {
    state = {};
    place() {
      return this.ctx.waitFor('paid');
    }
    async buy(name, staged) {
      const order = this.ctx.findTask<Buyer>(name);
      const job = await order.begin.place();
      await order.signal('paid', 30);
      if (staged) await this.ctx.sleep(0);
      return job.result();
    }
  }

  it('is warned unless it ends a stage between the two', () =>
    simulate({ agents: [Buyer], servers: 1, log: { level: 'warn' } }, async (cluster) => {
      const buyer = await cluster.client.startTask(Buyer, 'buyer', { replicas: 1 });
      await cluster.client.startTask(Buyer, 'order', { replicas: 1 });
      const lines: string[] = [];
      const { write } = process.stderr;
      process.stderr.write = (line) => lines.push(String(line)) > 0;
      try {
        expect(await buyer.call.buy('order', true)).to.equal(30);
        expect(lines).to.be.empty;
        await buyer.begin.buy('order', false);
        await cluster.until(() => lines.some((line) => line.includes('ctx.sleep(0)')));
      } finally {
        process.stderr.write = write;
      }
    }));
});
