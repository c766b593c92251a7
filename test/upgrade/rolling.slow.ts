import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import type { DarxClient, RemoteTask } from 'darx';
import { until } from '../support/until.js';
import { release1, today, type Build } from './builds.js';
import type { Witness } from './programs/agents.js';
import { SERVERS, sites, whole } from './site.js';

const upTo = (last: number) => Array.from({ length: last }, (_, i) => i + 1);

/** Keeps a message of each kind in flight to each witness, and watches the witnesses. */
class Load {
  private readonly errors: unknown[] = [];
  private readonly senders: { acknowledged: number; toSink: boolean; ended?: Promise<void> }[] = [];
  private readonly checks: (() => Promise<void>)[] = [];
  private running = true;

  async addWitness(task: RemoteTask<Witness>): Promise<void> {
    const onError = (error: unknown) => void this.errors.push(error);
    const [events, replies]: [unknown[], number[]] = [[], []];
    await task.subscribe((event) => events.push(event), { onError });
    const mirror = await task.mirror({ onError });
    const reply = (total: number) => replies.push(total);
    const senders = [
      this.repeat((n) => task.send.note('send', n)),
      this.repeat((n) => task.call.note('call', n).then(reply)),
      this.repeat(async (n) => {
        const keyed = task.with({ idempotencyKey: `key ${n}` });
        const total = await keyed.call.note('keyed', n);
        expect(await keyed.call.note('keyed', n)).to.equal(total);
        reply(total);
      }),
      this.repeat((n) => task.call.noteAndSend(`${task.name} sends`, n).then(reply), true),
      this.repeat((n) => task.call.noteAndCall(`${task.name} calls`, n).then(reply), true),
    ];
    this.checks.push(async () => {
      const total = senders.reduce((sum, { acknowledged }) => sum + acknowledged, 0);
      expect(await task.call.report(), task.name).to.deep.equal({ total, faults: [] });
      expect(new Set(replies).size, task.name).to.equal(replies.length);
      await this.until(() => events.length >= total && mirror.state.total === total);
      expect(events, task.name).to.deep.equal(upTo(total));
      await until(async () => (await task.status()).outbox === 0);
      expect(await task.deadLetters(), task.name).to.deep.equal([]);
    });
  }

  async addQueue(darx: DarxClient): Promise<RemoteTask> {
    const queue = await release1.blocks.DistributedQueue.open(darx, 'queue', {
      replicas: 3,
      onError: (error) => this.errors.push(error),
    });
    this.repeat(async (n) => {
      await queue.add(n);
      expect(await queue.remove()).to.equal(n);
    });
    return darx.findTask(queue.agentName);
  }

  /** Resolves once every sender has had a few more answers. */
  async progress(): Promise<void> {
    const goals = this.senders.map(({ acknowledged }) => acknowledged + 3);
    await this.until(() => goals.every((goal, i) => this.senders[i]!.acknowledged >= goal));
  }

  /** Stops, and checks that each message took effect once and in order. */
  async verify(sink: RemoteTask<Witness>): Promise<void> {
    this.stop();
    await Promise.all(this.senders.map(({ ended }) => ended));
    if (this.errors.length > 0) throw this.errors[0];
    for (const check of this.checks) await check();
    const total = this.senders.reduce((sum, one) => sum + (one.toSink ? one.acknowledged : 0), 0);
    expect(await sink.call.report()).to.deep.equal({ total, faults: [] });
  }

  stop(): void {
    this.running = false;
  }

  private repeat(send: (serial: number) => Promise<unknown>, toSink = false) {
    const sender: Load['senders'][number] = { acknowledged: 0, toSink };
    sender.ended = (async () => {
      while (this.running) {
        await send(sender.acknowledged);
        sender.acknowledged++;
        // This leaves some processor time to the servers that are starting.
        await sleep(10);
      }
    })().catch((error) => void this.errors.push(error));
    this.senders.push(sender);
    return sender;
  }

  private async until(condition: () => boolean): Promise<void> {
    await until(() => this.errors.length > 0 || condition(), { goal: String(condition) });
    if (this.errors.length > 0) throw this.errors[0];
  }
}

describe('a rolling upgrade under load from the client of release 1', function () {
  this.timeout(180_000);
  let load: Load;
  beforeEach(() => void (load = new Load()));
  afterEach(() => load.stop());
  const newSite = sites();

  async function startCluster() {
    const site = newSite();
    await site.startAll(release1);
    const darx = await site.connect(release1);
    const sink = await darx.startTask<Witness>('Witness', 'sink', { replicas: 3 });
    const tasks: Pick<RemoteTask, 'name' | 'status' | 'setLeaderAt'>[] = [sink];
    tasks.push(await load.addQueue(darx));

    async function addWitness(name: string, strategy: 'passive' | 'active' | 'quorum') {
      const task = await darx.startTask<Witness>('Witness', name, { strategy, replicas: 3 });
      tasks.push(task);
      await load.addWitness(task);
    }
    async function start(id: string, build: Build) {
      await site.start(id, build);
      await whole(...tasks);
      await load.progress();
    }
    async function upgrade(id: string) {
      await site.stop(id);
      await load.progress();
      await start(id, today);
    }
    async function leadAt(id: string) {
      await whole(...tasks);
      await Promise.all(tasks.map((task) => task.setLeaderAt(id)));
      await load.progress();
    }
    async function kill(id: string) {
      await site.kill(id);
      await load.progress();
    }

    for (const strategy of ['passive', 'active', 'quorum'] as const) {
      await addWitness(strategy, strategy);
    }
    await whole(...tasks);
    await load.progress();
    return { sink, addWitness, start, upgrade, leadAt, kill };
  }

  it('fails, loses and doubles nothing: the name server first, then each server', async () => {
    const { sink, addWitness, upgrade, leadAt } = await startCluster();
    await upgrade('names');
    for (const id of SERVERS) {
      await leadAt(id);
      await upgrade(id);
      if (id === 's1') await addWitness('started in between', 'passive');
    }
    await load.verify(sink);
  });

  it('survives the kill of a leader of either build over backups of the other', async () => {
    const { sink, addWitness, start, upgrade, leadAt, kill } = await startCluster();
    await upgrade('s1');
    await leadAt('s1');
    await kill('s1');
    await start('s1', today);

    await upgrade('s2');
    await addWitness('started in between', 'active');
    await leadAt('s3');
    await kill('s3');
    // Release 1 catches up from today's leaders, and then leads with what they gave it.
    await start('s3', release1);
    await leadAt('s3');

    await upgrade('s3');
    await upgrade('names');
    await leadAt('s3');
    await load.verify(sink);
  });
});
