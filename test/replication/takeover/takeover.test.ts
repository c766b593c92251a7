import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { refused } from '../../support/failure.js';

let unrecorded = 0;
let runs;

class Tally extends TaskShell {
  state = { count: 0, last: 0, text: '' };
  add(amount) {
    runs++;
    return (this.state.count += amount);
  }
  erratic() {
    return (this.state.last = ++unrecorded);
  }
  write(text) {
    this.state.text = text;
  }
}

const story = (title, options, scenario) =>
  it(title, () => {
    const { start, ...cluster } = options;
    return simulate({ agents: [Tally], seeds: 3, ...cluster }, async (cluster) => {
      const tally = await cluster.client.startTask(Tally, 'tally', start);
      const { leader, replicants } = await tally.status();
      const backups = replicants.map(({ server }) => server).filter((id) => id !== leader);
      await scenario({ cluster, tally, leader, backups });
    });
  });

const eventsOf = async ({ client }, kind) =>
  (await client.stats()).flatMap(({ events }) => events.filter((event) => event.kind === kind));

describe('a replication group', () => {
  for (const [strategy, expected] of [
    ['passive', 1],
    ['active', 3],
  ]) {
    story(
      `runs a handler ${expected} times when ${strategy}`,
      { start: { strategy } },
      async ({ tally }) => {
        runs = 0;
        await tally.call.add(1);
        expect(runs).to.equal(expected);
      },
    );
  }

  story(
    'reports and repairs an active replicant that diverges',
    { start: { strategy: 'active' } },
    async ({ cluster, tally }) => {
      const [seen] = await Promise.all([tally.call.erratic(), tally.call.add(1)]);
      const [report] = await eventsOf(cluster, 'divergence');
      expect(report.message).to.match(/"tally".*Tally\.erratic/);
      await cluster.assertAgree(tally);
      await cluster.crashLeaderOf(tally);
      expect(await tally.readState()).to.include({ last: seen, count: 1 });
    },
  );

  story(
    'drops a dead backup and heals on a spare server',
    { servers: 4 },
    async ({ cluster, tally, backups }) => {
      await cluster.crash(backups[0]);
      expect(await tally.call.add(1)).to.equal(1);
      await cluster.settled();
      const { replicants, epoch } = await tally.status();
      expect(replicants.map(({ server }) => server))
        .to.have.length(3)
        .and.not.include(backups[0]);
      expect(epoch).to.equal(1);
    },
  );

  story(
    'waits for a dead backup until the view is without it',
    {},
    async ({ cluster, tally, backups }) => {
      await cluster.crash('names');
      await cluster.crash(backups[0]);
      await refused(
        tally.with({ timeoutMs: 5000 }).call.add(0),
        'TIMEOUT',
        /waits for .*name service/,
      );
      await cluster.restart('names');
      expect(await tally.call.add(1)).to.equal(1);
    },
  );

  story(
    'commits nothing below minInSync, and says so',
    { start: { minInSync: 2 } },
    async ({ cluster, tally, backups }) => {
      for (const backup of backups) await cluster.crash(backup);
      await refused(tally.call.add(0), 'UNAVAILABLE', /minInSync is 2/);
      expect((await tally.status()).blocked).to.match(/minInSync is 2/);
      await cluster.addServer();
      expect(await tally.call.add(1)).to.equal(1);
    },
  );

  story(
    'lets a leader that is cut off commit nothing',
    {},
    async ({ cluster, tally, leader, backups }) => {
      const loyal = await cluster.connect();
      await loyal.findTask('tally').call.add(1);
      await cluster.partition([leader, loyal], [...backups, 'names', cluster.client]);
      const stale = refused(
        loyal.findTask('tally').with({ timeoutMs: 10_000 }).call.add(100),
        'TIMEOUT',
      );
      expect(await tally.call.add(1)).to.equal(2);
      await stale;
      await cluster.heal();
      await cluster.settled();
      await cluster.assertAgree(tally);
      expect(await tally.call.add(0)).to.equal(2);
    },
  );

  story(
    'has no duel between two servers that cannot hear each other',
    {},
    async ({ cluster, tally, leader, backups }) => {
      await cluster.partition(leader, backups[0], { oneWay: true });
      await cluster.sleep(60_000);
      expect(await tally.call.add(1)).to.equal(1);
      expect((await tally.status()).epoch).to.be.at.most(3);
    },
  );

  story(
    'is not accused by a server that was itself stalled',
    {},
    async ({ cluster, tally, leader, backups }) => {
      await cluster.crash('names');
      await cluster.pause(backups[0]);
      await cluster.sleep(5000);
      await cluster.resume(backups[0]);
      await cluster.sleep(5000);
      const accusers = (await eventsOf(cluster, 'suspect')).map(({ server }) => server);
      expect(accusers).to.include(leader).and.not.include(backups[0]);
      await tally.call.add(1);
    },
  );

  story(
    'sends a stalled backup a snapshot, and keeps no endless tail for it',
    { start: { strategy: 'quorum' }, limits: { tailBytes: 50_000, feedBytes: 10_000 } },
    async ({ cluster, tally, backups }) => {
      await cluster.slowDisk(backups[0], 5000);
      for (let i = 0; i < 40; i++) await tally.call.write(String(i).repeat(5000));
      await cluster.heal();
      await cluster.settled();
      await cluster.assertAgree(tally);
      expect(await eventsOf(cluster, 'transfer')).to.not.be.empty;
    },
  );

  story(
    'drops a backup that lives but acknowledges nothing',
    {},
    async ({ cluster, tally, backups }) => {
      await cluster.slowDisk(backups[0], 600_000);
      expect(await tally.call.add(1)).to.equal(1);
      const { replicants } = await tally.status();
      expect(replicants.filter(({ inSync }) => inSync)).to.have.length(2);
    },
  );

  for (const strategy of ['passive', 'quorum']) {
    story(
      `replaces a ${strategy} leader whose own disk hangs`,
      { start: { strategy } },
      async ({ cluster, tally, leader }) => {
        await cluster.slowDisk(leader, 600_000);
        expect(await tally.with({ timeoutMs: 60_000 }).call.add(1)).to.equal(1);
        expect((await tally.status()).leader).to.not.equal(leader);
      },
    );
  }

  story('replies only once every replicant has synced', {}, async ({ cluster, tally }) => {
    for (const server of cluster.servers) {
      await cluster.slowDisk(server, 700);
      const began = cluster.clock.monotonic();
      await tally.call.add(1);
      expect(cluster.clock.monotonic() - began, server).to.be.at.least(700);
      await cluster.slowDisk(server, 0);
    }
  });

  story('costs no traffic when idle', { varyLimits: false }, async ({ cluster }) => {
    await Promise.all(
      Array.from({ length: 20 }, (_, i) => cluster.client.startTask(Tally, `t${i}`)),
    );
    await cluster.sleep(30_000);
    const { bytes } = cluster.traffic();
    await cluster.sleep(30_000);
    expect(cluster.traffic().bytes).to.equal(bytes);
  });
});
