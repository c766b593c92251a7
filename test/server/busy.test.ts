/** A busy server keeps its agents, and one that is frozen loses them soon. All on virtual time. */
import { expect } from 'chai';
import { TaskShell, type Limits, type RemoteTask } from 'darx';
import { simulate, type TestCluster } from 'darx/testing';
import { DEFAULT_LIMITS, withDefaults } from '../../src/base/limits.js';
import { refused } from '../support/failure.js';

const { busyMs, frozenMs, suspectMinMs } = DEFAULT_LIMITS;
let cluster: TestCluster;
let reads = 0;

class Scribe extends TaskShell {
  state = {};

  async write(): Promise<string> {
    await this.ctx.effect('write', () => cluster.sleep(15_000));
    return 'written';
  }
}

class Clerk extends TaskShell {
  static override timeoutMs = 1000;
  static readers = ['count'];
  state = { count: 0 };

  add(): number {
    return ++this.state.count;
  }

  count(): number {
    reads++;
    return this.state.count;
  }

  async wait(ms: number): Promise<void> {
    await this.ctx.effect('wait', () => cluster.sleep(ms));
  }
}

interface Cast {
  clerk: RemoteTask<Clerk>;
  leader: string;
  backup: string;
}

function story(
  title: string,
  play: (cast: Cast) => Promise<void>,
  options: { servers?: number; limits?: Partial<Limits> } = {},
): void {
  it(title, () =>
    simulate(
      { agents: [Clerk, Scribe], latencyMs: 1, varyLimits: false, ...options },
      async (made) => {
        [cluster, reads] = [made, 0];
        const clerk = await cluster.client.startTask(Clerk, 'clerk');
        await clerk.call.add();
        await cluster.settled();
        await cluster.sleep(1000);
        const leader = await cluster.leaderOf(clerk);
        await play({ clerk, leader, backup: cluster.servers.find((id) => id !== leader)! });
      },
    ),
  );
}

async function timed(work: Promise<unknown>): Promise<number> {
  const began = cluster.clock.monotonic();
  await work;
  return cluster.clock.monotonic() - began;
}

async function upsets(): Promise<string[]> {
  await cluster.sleep(2000);
  return (await cluster.client.stats())
    .flatMap(({ events }) => events)
    .filter(({ kind }) => ['suspect', 'takeover', 'handover', 'drop'].includes(kind))
    .map(({ message }) => message);
}

describe('a busy server', () => {
  for (const servers of [3, 1]) {
    story(
      `keeps its agents and its clients, in a cluster of ${servers}`,
      async ({ clerk, leader }) => {
        void cluster.busy(leader, busyMs - 100);
        const replies = await Promise.all([clerk.call.add(), clerk.call.count()]);
        expect(replies).to.deep.equal([2, 2]);
        expect(reads).to.equal(1);
        expect(await upsets()).to.deep.equal([]);
      },
      // A client that hung up would have its read refused, as one that kills leaders.
      { servers, limits: { poisonAttempts: 1 } },
    );
  }

  it('is not ended while its peers are told to bear with it', () => {
    expect(withDefaults().stuckMs).to.equal(DEFAULT_LIMITS.stuckMs);
    expect(withDefaults({ suspectMinMs: 60_000 }).stuckMs).to.be.above(60_000);
    expect(withDefaults({ busyMs: 60_000 }).stuckMs).to.be.above(60_000);
    expect(withDefaults({ busyMs: 60_000, stuckMs: 1000 }).stuckMs).to.equal(1000);
  });

  story('stays a backup', async ({ clerk, backup }) => {
    void cluster.busy(backup, busyMs - 100);
    expect(await clerk.call.add()).to.equal(2);
    expect(await upsets()).to.deep.equal([]);
  });

  story('is waited for by a server that starts meanwhile', async ({ leader, backup }) => {
    await cluster.crash(backup);
    const spell = cluster.busy(leader, busyMs - 100);
    await cluster.restart(backup);
    await spell;
    expect((await upsets()).join()).not.to.include(`suspects ${leader}`);
  });

  story('may host the name service', async ({ clerk, leader }) => {
    for (const id of [leader, 'names']) void cluster.busy(id, busyMs - 100);
    expect(await clerk.call.add()).to.equal(2);
    expect(await upsets()).to.deep.equal([]);
    await cluster.client.startTask(Clerk, 'another');
  });

  story('loses its agents past busyMs, and blames nobody', async ({ clerk, leader }) => {
    const spell = cluster.busy(leader, 2 * busyMs);
    expect(await timed(clerk.call.add())).to.be.within(busyMs, busyMs + suspectMinMs);
    await spell;
    expect((await upsets()).join()).not.to.include(`${leader} suspects`);
  });

  story('loses them at once if it is cut off too', async ({ clerk, leader }) => {
    void cluster.busy(leader, busyMs);
    await cluster.sleep(1000);
    await cluster.isolate(leader);
    expect(await timed(clerk.call.add())).to.be.below(suspectMinMs);
  });

  story('gives a waiting handler back the time that it lost', async ({ clerk, leader }) => {
    const waiting = clerk.call.wait(900);
    await cluster.sleep(100);
    await cluster.busy(leader, 3000);
    await waiting;
    await refused(clerk.call.wait(1100), 'HANDLER_TIMEOUT');
  });
});

describe('a frozen server', () => {
  story('holds callers up for little more than frozenMs', async ({ clerk, leader }) => {
    await clerk.call.add();
    await cluster.pause(leader);
    expect(await timed(clerk.call.add())).to.be.within(frozenMs, frozenMs + 50);
  });

  story('blames nobody when it wakes just after they hung up', async ({ clerk, leader }) => {
    await clerk.call.add();
    await cluster.pause(leader);
    await cluster.sleep(frozenMs + 20);
    await cluster.resume(leader);
    const all = (await upsets()).join();
    expect(all).to.include(`suspects ${leader}`).and.not.include(`${leader} suspects`);
  });

  story('is borne once it has come back, if all servers stall again and again', async () => {
    const scribe = await cluster.client.startTask(Scribe, 'scribe');
    const stallEach = async (): Promise<void> => {
      for (const id of cluster.servers) {
        await cluster.pause(id);
        await cluster.sleep(400);
        await cluster.resume(id);
        await cluster.sleep(600);
      }
    };
    await stallEach();
    const job = await scribe.begin.write();
    for (let round = 0; round < 6; round++) await stallEach();
    expect(await job.result()).to.equal('written');
    // Each server has misjudged each other one once.
    expect((await upsets()).filter((text) => text.includes('suspects'))).to.have.length(6);
  });

  story('is given up as soon as ever, long after it came back', async ({ clerk, backup }) => {
    await cluster.pause(backup);
    await cluster.sleep(400);
    await cluster.resume(backup);
    await cluster.sleep(60_000);
    await clerk.call.add();
    await cluster.pause(backup);
    expect(await timed(clerk.call.add())).to.be.within(frozenMs, frozenMs + 50);
  });

  story(
    'is borne for as long as a suspectMinMs that is set',
    async ({ leader }) => {
      await cluster.pause(leader);
      await cluster.sleep(1500);
      await cluster.resume(leader);
      expect(await upsets()).to.deep.equal([]);
    },
    { limits: { suspectMinMs: 2000 } },
  );
});
