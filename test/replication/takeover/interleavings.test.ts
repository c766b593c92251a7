import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { copyOf, crashAll, restartAll } from '../../server/disk-support.js';
import { failureOf, refused } from '../../support/failure.js';

let starts;

class Tally extends TaskShell {
  state = { count: 0 };
  override onStart() {
    starts++;
  }
  add(amount) {
    return (this.state.count += amount);
  }
  async relay(name) {
    await this.ctx.effect('charge', () => 'done');
    return this.ctx.findTask<Tally>(name).call.add(1);
  }
}

const story = (title, options, scenario) =>
  it(title, () => simulate({ agents: [Tally], seeds: 3, ...options }, scenario));

const othersThan = (cluster, ...ids) => cluster.servers.filter((id) => !ids.includes(id));

describe('a group that goes back to an older state', () => {
  story('says so even if the chosen copy crashes as it takes over', {}, async (cluster) => {
    const tally = await cluster.client.startTask(Tally, 'tally', { replicas: 2 });
    const { leader, replicants } = await tally.status();
    const backup = replicants.find(({ server }) => server !== leader).server;
    await crashAll(cluster, othersThan(cluster, leader));
    await tally.call.add(1);
    await cluster.crash(leader);
    await restartAll(cluster, othersThan(cluster, leader));
    const trap = await cluster.crashAt('mid-takeover', { server: backup });
    const accepted = tally.acceptLoss().catch(() => {});
    await cluster.restart(await trap.sprung);
    await accepted;
    expect(await tally.call.add(0)).to.equal(0);
    expect((await tally.status()).rollback).to.include({ cause: 'accept-loss' });
  });

  story('does not, just because an older copy of a disk comes up first', {}, async (cluster) => {
    const tally = await cluster.client.startTask(Tally, 'tally');
    const disk = await copyOf(cluster, 's1');
    await tally.call.add(1);
    await crashAll(cluster);
    await cluster.restart('s1', { disk });
    await refused(tally.call.add(0), 'UNAVAILABLE', /waits for s[23], s[23]/);
    await cluster.heal();
    await cluster.settled();
    expect(await tally.call.add(0)).to.equal(1);
    await cluster.assertAgree(tally);
  });

  story('does so from an older copy of its only disk when told to', {}, async (cluster) => {
    const tally = await cluster.client.startTask(Tally, 'tally', { replicas: 1 });
    const leader = await cluster.leaderOf(tally);
    await tally.call.add(1);
    const disk = await copyOf(cluster, leader);
    await tally.call.add(1);
    await cluster.restart(leader, { disk });
    await refused(tally.call.add(0), 'AGENT_LOST');
    await tally.acceptLoss();
    expect(await tally.call.add(0)).to.equal(1);
  });

  story('need not, after a start on an empty folder by mistake', {}, async (cluster) => {
    const tally = await cluster.client.startTask(Tally, 'tally', { replicas: 1 });
    const leader = await cluster.leaderOf(tally);
    await tally.call.add(1);
    await cluster.crash(leader);
    const disk = await cluster.copyDisk(leader);
    await cluster.restart(leader, { disk: 'wipe' });
    await cluster.restart(leader);
    await cluster.restart(leader, { disk });
    expect(await tally.call.add(0)).to.equal(1);
  });
});

describe('a server whose copy of the name service is behind', () => {
  /** Moves the agent while one server hears nothing of it, and leaves a client with only that one. */
  async function moveUnseen(cluster) {
    const tally = await cluster.client.startTask(Tally, 'tally', { replicas: 1 });
    const first = await cluster.leaderOf(tally);
    const [stale, second] = othersThan(cluster, first);
    const misled = await cluster.connect();
    await cluster.partition(stale, 'names');
    await tally.replicateTo(second);
    await tally.killReplicantAt(first);
    await cluster.until(async () => !(first in (await cluster.replicantsOf(tally))));
    await cluster.partition(misled, [first, second]);
    await cluster.breakStreams(misled);
    return { tally, misled: misled.findTask('tally') };
  }

  story('does not call an agent lost that has moved', {}, async (cluster) => {
    const { misled } = await moveUnseen(cluster);
    const added = misled.call.add(1).catch((error) => error);
    await cluster.sleep(15_000);
    await cluster.heal();
    expect(await added).to.equal(1);
  });

  story('accepts no loss for an agent that is well', {}, async (cluster) => {
    const { tally, misled } = await moveUnseen(cluster);
    const refusal = refused(misled.acceptLoss(), 'CONFLICT');
    await cluster.sleep(15_000);
    await cluster.heal();
    await refusal;
    expect((await tally.status()).rollback).to.equal(undefined);
  });

  story('does not pass an agent off as its former life', {}, async (cluster) => {
    const stale = await cluster.client
      .startTask(Tally, 'tally', { replicas: 1 })
      .then((former) => cluster.leaderOf(former))
      .then((leader) => othersThan(cluster, leader)[0]);
    await cluster.partition(stale, ['names', cluster.client]);
    await cluster.breakStreams(cluster.client);
    const tally = cluster.client.findTask('tally');
    await tally.terminate();
    // A server that is down gets no replicant, so the stale one learns nothing of the new life.
    const mend = await cluster.partition(stale, othersThan(cluster, stale));
    await cluster.sleep(6000);
    await cluster.client.startTask(Tally, 'tally', { replicas: 1 });
    await mend();
    const errors = [];
    const misled = await cluster.connect();
    await cluster.partition(misled, stale).then(async (join) => {
      await cluster.breakStreams(misled);
      await misled.findTask('tally').call.add(1);
      await misled.findTask('tally').subscribe(() => {}, { onError: (e) => errors.push(e) });
      await join();
    });
    await cluster.partition(misled, othersThan(cluster, stale));
    const added = misled
      .findTask('tally')
      .call.add(1)
      .catch((error) => error);
    await cluster.sleep(15_000);
    await cluster.heal();
    expect(await added).to.equal(2);
    expect(errors).to.eql([]);
  });
});

describe('a leader that has been deposed and does not know', () => {
  story('does not answer a start for an agent that is gone', {}, async (cluster) => {
    const tally = await cluster.client.startTask(Tally, 'tally');
    const leader = await cluster.leaderOf(tally);
    const loyal = await cluster.connect();
    await cluster.partition(loyal, othersThan(cluster, leader));
    await cluster.breakStreams(loyal);
    await cluster.isolate([leader, loyal]);
    await tally.terminate();
    const started = loyal.startTask(Tally, 'tally');
    await cluster.sleep(5000);
    await cluster.heal();
    expect(await (await started).call.add(1)).to.equal(1);
  });
});

describe('a start whose swap goes unanswered', () => {
  story('does not bring the agent back once it is terminated', {}, async (cluster) => {
    // A new agent goes to the server that leads least.
    const [founder, ...others] = cluster.servers;
    for (const server of others) {
      await (await cluster.client.startTask(Tally, server)).setLeaderAt(server);
    }
    await cluster.sleep(1000);
    starts = 0;
    const starter = await cluster.connect();
    await cluster.slowDisk(founder, 200);
    void starter.startTask(Tally, 'tally').catch(() => {});
    await cluster.sleep(150);
    await cluster.partition('names', founder, { oneWay: true });
    await cluster.until(async () => (await cluster.replicantsOf('tally'))[others[0]]?.member);
    await cluster.isolate([founder, starter]);
    await cluster.breakStreams(founder);
    await starter.close();
    await cluster.client.findTask('tally').call.add(1);
    await cluster.client.findTask('tally').terminate();
    await cluster.heal();
    await cluster.sleep(15_000);
    await refused(cluster.client.findTask('tally').status(), 'UNKNOWN_AGENT');
    expect(starts).to.equal(1);
  });
});

describe('a handler that passes on the failure of its own call', () => {
  story("does not tell its caller 'not-handled'", {}, async (cluster) => {
    const tally = await cluster.client.startTask(Tally, 'tally');
    const error = await failureOf(tally.call.relay('nobody'));
    expect(error.code).to.equal('UNKNOWN_AGENT');
    expect(error.outcome).to.equal(undefined);
  });
});
