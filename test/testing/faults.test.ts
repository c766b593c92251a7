import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { DarxError, type RemoteTask } from 'darx';
import { simulate, TestCluster, type CrashPoint } from 'darx/testing';
import { failureOf, refused } from '../support/failure.js';
import { Counter } from './agents.js';

type Story = (cluster: TestCluster, hits: RemoteTask<Counter>) => Promise<void>;

const stillWaits = (cluster: TestCluster, promise: Promise<unknown>): Promise<boolean> =>
  Promise.race([promise.then(() => false), cluster.sleep(100).then(() => true)]);

const crashAt =
  (point: CrashPoint): Story =>
  async (cluster, hits) => {
    const leader = await cluster.leaderOf(hits);
    const trap = await cluster.crashAt(point, { task: hits });
    expect(await hits.call.add(1)).to.equal(2);
    expect(await trap.sprung).to.equal(leader);
    expect(cluster.servers.filter((id) => cluster.stateOf(id) === 'down')).to.eql([leader]);
  };

/** Each starts with a settled counter at 1 on three servers. */
const stories = {
  async 'crashes a leader, and brings it back with its disk'(cluster, hits) {
    const leader = await cluster.crashLeaderOf(hits);
    expect(cluster.stateOf(leader)).to.equal('down');
    expect(await hits.call.add(1)).to.equal(2);
    await cluster.restart(leader, { newPort: true });
    await cluster.settled({ tasks: [hits] });
    const state = { count: 2 };
    expect(await cluster.statesOf(hits)).to.eql({ s1: state, s2: state, s3: state });
  },
  async 'pauses a leader, which wakes to find itself deposed'(cluster, hits) {
    const leader = await cluster.leaderOf(hits);
    await cluster.pause(leader);
    expect(await hits.call.add(1)).to.equal(2);
    expect(await cluster.leaderOf(hits)).to.not.equal(leader);
    await cluster.resume(leader);
  },
  async 'keeps a leader busy, which stays the leader'(cluster, hits) {
    const { leader, epoch } = await hits.status();
    const [reply] = await Promise.all([hits.call.add(1), cluster.busy(leader, 1000)]);
    expect(reply).to.equal(2);
    expect(await hits.status()).to.include({ leader, epoch });
  },
  async 'partitions a leader from everybody'(cluster, hits) {
    const leader = await cluster.leaderOf(hits);
    await cluster.isolate(leader);
    expect(await hits.call.add(1)).to.equal(2);
    expect((await cluster.replicantsOf(hits))[leader]!.state).to.eql({ count: 1 });
  },
  async 'holds back only the replies under a one-way partition'(cluster, hits) {
    const mend = await cluster.partition(cluster.servers, 'client', { oneWay: true });
    const reply = hits.call.add(1);
    await cluster.until(async () =>
      Object.values(await cluster.statesOf<Counter['state']>(hits)).every((s) => s.count === 2),
    );
    expect(await stillWaits(cluster, reply)).is.true;
    await cluster.breakStreams('client');
    await mend();
    expect(await reply).to.equal(2);
  },
  async 'delays frames, and slows a disk'(cluster, hits) {
    const timed = async (): Promise<number> => {
      const began = cluster.clock.monotonic();
      await hits.call.add(1);
      return cluster.clock.monotonic() - began;
    };
    const mend = await cluster.delay('client', cluster.servers, 50);
    expect(await timed()).to.be.above(90);
    await mend();
    for (const server of cluster.servers) await cluster.slowDisk(server, 100);
    expect(await timed()).to.be.above(90);
  },
  async 'skews a clock'(cluster, hits) {
    for (const server of cluster.servers) await cluster.skewClock(server, 3_600_000);
    expect(await hits.call.time()).to.be.above(cluster.clock.now() + 3_000_000);
  },
  async 'fills a disk, which stops its server'(cluster, hits) {
    const leader = await cluster.leaderOf(hits);
    await cluster.failDisk(leader, 'full');
    expect(await hits.call.add(1)).to.equal(2);
    await cluster.until(() => cluster.stateOf(leader) === 'down');
    expect(cluster.timeline.map(({ what }) => what).join()).to.include('no space left');
  },
  async 'heals a server that wakes to a failed write'(cluster, hits) {
    const leader = await cluster.leaderOf(hits);
    await cluster.slowDisk(leader, 600);
    await cluster.failDisk(leader, 'full');
    const reply = hits.call.add(1);
    await cluster.until(async () => (await cluster.statesOf(hits))[leader]?.count !== 1);
    await cluster.pause(leader);
    await reply;
    await cluster.heal();
    await cluster.settled({ tasks: [hits] });
    expect((await cluster.statesOf(hits))[leader]).to.eql({ count: 2 });
  },
  async 'stops a server gracefully, and brings it back on an older disk'(cluster, hits) {
    const leader = await cluster.leaderOf(hits);
    await cluster.stopServer(leader);
    const disk = await cluster.copyDisk(leader);
    expect(await hits.call.add(1)).to.equal(2);
    await cluster.restart(leader, { disk });
    await cluster.settled({ tasks: [hits] });
    expect((await cluster.statesOf(hits))[leader]).to.eql({ count: 2 });
  },
  async 'crashes a client, whose calls end'(cluster, hits) {
    const client = await cluster.connect();
    await cluster.pause(client);
    const call = client.findTask<Counter>(hits.name).call.add(1);
    const failure = failureOf(call);
    expect(await stillWaits(cluster, failure)).is.true;
    await cluster.crash(client);
    expect((await failure).code).to.equal('CLOSED');
    expect(await hits.call.add(1)).to.equal(2);
  },
  'crashes before a handler': crashAt('before-handler'),
  'crashes after a handler': crashAt('after-handler'),
  'crashes when only some replicants have an entry': crashAt('partial-replication'),
  'crashes between commit and reply': crashAt('before-reply'),
  async 'crashes in the middle of a takeover'(cluster, hits) {
    const trap = await cluster.crashAt('mid-takeover');
    const leader = await cluster.crashLeaderOf(hits);
    expect(await trap.sprung).to.not.equal(leader);
    expect(await hits.call.add(1)).to.equal(2);
  },
  async 'crashes in the middle of a transfer to a wiped server'(cluster, hits) {
    const trap = await cluster.crashAt('mid-transfer');
    await cluster.restart(await cluster.leaderOf(hits), { disk: 'wipe' });
    await trap.sprung;
    expect(await hits.call.add(1)).to.equal(2);
  },
  async 'crashes everything at once'(cluster, hits) {
    await Promise.all(['names', ...cluster.servers].map((id) => cluster.crash(id)));
    await cluster.heal();
    expect(await hits.call.add(1)).to.equal(2);
  },
} satisfies Record<string, Story>;

async function tell(story: Story, cluster: TestCluster, name: string): Promise<void> {
  const hits = await cluster.client.startTask(Counter, name);
  await hits.call.add(1);
  await cluster.settled({ tasks: [hits] });
  await story(cluster, hits);
  await cluster.heal();
  await cluster.settled();
  await cluster.assertAgree(hits);
  await hits.terminate();
}

describe('the simulated back end', () => {
  for (const [title, story] of Object.entries(stories)) {
    it(title, () => simulate({ agents: [Counter], seeds: 3 }, (one) => tell(story, one, 'hits')));
  }

  it('loses what a crashed server had not synced', () =>
    simulate({ agents: [Counter], servers: 1 }, async (cluster) => {
      const hits = await cluster.client.startTask(Counter, 'hits');
      await hits.call.add(1);
      await cluster.slowDisk('s1', 5000);
      await failureOf(hits.with({ timeoutMs: 100 }).call.add(1));
      expect(await cluster.statesOf(hits)).to.eql({ s1: { count: 2 } });
      await cluster.crash('s1');
      await cluster.crash('client');
      await cluster.heal();
      await cluster.settled();
      expect(await cluster.statesOf(hits)).to.eql({ s1: { count: 1 } });
    }));

  it('says what it was waiting for when the cluster does not settle', () =>
    simulate({ agents: [Counter] }, async (cluster) => {
      const hits = await cluster.client.startTask(Counter, 'hits', { replicas: 1 });
      await cluster.crashLeaderOf(hits);
      const { code, message } = await failureOf(cluster.settled({ timeoutMs: 2000 }));
      expect(code).to.equal('TIMEOUT');
      expect(message).to.include('"hits"');
    }));

  it('refuses a fault that it cannot make, with the reason', () =>
    simulate({ agents: [Counter], ephemeral: true }, async (cluster) => {
      expect((await failureOf(cluster.crash('s9'))).message).to.include('only names, s1, s2, s3');
      expect((await failureOf(cluster.failDisk('s1'))).code).to.equal('UNSUPPORTED');
      expect((await failureOf(cluster.copyDisk('s1'))).code).to.equal('CONFLICT');
      expect(() => cluster.chaos({ faults: ['crash-all'] })).to.throw(DarxError, 'disks');
    }));
});

const path = fileURLToPath(new URL('agents.ts', import.meta.url));
const titles = Object.keys(stories) as (keyof typeof stories)[];
const onRealTime = {
  grpc: titles.filter((title) => !/a handler|only some|middle/.test(title)),
  // Each new process costs a start of Node, so these are the stories that differ under real signals.
  process: titles.filter((title) =>
    /pauses|busy|partitions|commit and reply|gracefully|failed write/.test(title),
  ),
};

for (const backend of ['grpc', 'process'] as const) {
  describe(`the ${backend} back end`, () => {
    let cluster: TestCluster;
    before(async () => {
      cluster = await TestCluster.start({ backend, agents: backend === 'grpc' ? [Counter] : path });
    });
    after(() => cluster?.stop());

    for (const title of onRealTime[backend]) it(title, () => tell(stories[title], cluster, title));

    it('leaves a server running when it cannot damage its disk', async () => {
      await refused(cluster.restart('s1', { disk: 'damaged' }), 'UNSUPPORTED', /Use simulate/);
      expect(cluster.stateOf('s1')).to.equal('running');
    });

    it('says that it cannot count traffic', () => {
      expect(() => cluster.traffic()).to.throw(DarxError, 'Use simulate()');
    });
  });
}
