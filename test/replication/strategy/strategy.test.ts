import { expect } from 'chai';
import {
  ActiveReplicationStrategy,
  DarxServer,
  PassiveReplicationStrategy,
  QuorumReplicationStrategy,
  TaskShell,
} from 'darx';
import { TestCluster } from 'darx/testing';
import { refused } from '../../support/failure.js';

function handle(server, acknowledged = -1, role = 'backup') {
  const info = { agent: 'a', server, number: Number(server.slice(1)), role };
  const deliveries = [];
  return {
    ...{ info, acknowledged, deliveries, reachable: true, closed: false },
    deliver: (message, form) => deliveries.push([message.lastIndex, form]),
    close() {
      this.closed = true;
    },
  };
}

const message = (lastIndex) => ({
  epoch: 1,
  firstIndex: lastIndex,
  lastIndex,
  changes: new Uint8Array(),
});

function holding(strategy, ...handles) {
  for (const one of handles) strategy.registerReplicant(one);
  return strategy;
}

describe('a replication strategy', () => {
  it('keeps a table of its replicants', () => {
    const [two, three] = [handle('s2'), handle('s3')];
    const strategy = holding(new PassiveReplicationStrategy(), two, three);
    expect(strategy.findReplicantAt('s2')).to.equal(two.info);
    expect(strategy.replicationNumber).to.equal(4);
    expect(() => strategy.registerReplicant(handle('s2'))).to.throw(/already has a replicant/);
    expect(strategy.unregisterReplicant({ ...two.info })).to.equal(two);
    expect([strategy.contains(two.info), strategy.contains(three.info)]).to.deep.equal([
      false,
      true,
    ]);
    strategy.terminate();
    expect([strategy.replicants, three.closed]).to.deep.equal([[], true]);
  });

  it('sends changes when passive and inputs when active, and waits for all but joiners', () => {
    for (const [strategy, form] of [
      [new PassiveReplicationStrategy(), 'changes'],
      [new ActiveReplicationStrategy(), 'inputs'],
    ]) {
      const handles = [handle('s2', 7), handle('s3', 5), handle('s4', 1, 'joiner')];
      holding(strategy, ...handles).deliverAsyncMessage(message(8));
      for (const { deliveries } of handles) expect(deliveries).to.deep.equal([[8, form]]);
      expect(strategy.safeIndex(handles)).to.equal(5);
    }
  });

  it('waits for a majority as a quorum, whose members are replaced and never dropped', () => {
    const quorum = new QuorumReplicationStrategy();
    expect(quorum.safeIndex([9, 2, 7].map((index) => handle('s1', index)))).to.equal(7);
    expect(quorum.safeIndex([9, 2, 7, 3].map((index) => handle('s1', index)))).to.equal(3);
    expect(quorum.handleUnreachableReplicant(handle('s2').info)).to.equal('replace');
    expect(new ActiveReplicationStrategy().handleUnreachableReplicant(handle('s2').info)).to.equal(
      'drop',
    );
    expect(quorum.handleUnreachableReplicant(handle('s2', 0, 'leader').info)).to.equal('takeover');
  });

  it('holds messages back when periodic, until it is suspended', () => {
    const backup = handle('s2');
    const strategy = holding(new PassiveReplicationStrategy({ updateEveryMs: 60_000 }), backup);
    strategy.deliverAsyncMessage(message(1));
    strategy.deliverAsyncMessage(message(2));
    expect([backup.deliveries, strategy.safeIndex([])]).to.deep.equal([[], Infinity]);
    strategy.suspend();
    expect(backup.deliveries).to.deep.equal([[2, 'changes']]);
  });

  it('resolves a synchronous delivery once it is held, and rejects it on a stop', async () => {
    const strategy = holding(new ActiveReplicationStrategy(), handle('s2', 3));
    await strategy.deliverSyncMessage(message(3));
    const waiting = strategy.deliverSyncMessage(message(4));
    strategy.stop();
    await refused(waiting, 'CLOSED');
  });

  it('is ordered by pessimism', () => {
    const ordered = [
      new PassiveReplicationStrategy({ updateEveryMs: 1000 }),
      new PassiveReplicationStrategy({ updateEveryMs: 10 }),
      new PassiveReplicationStrategy(),
      new QuorumReplicationStrategy(),
      new ActiveReplicationStrategy(),
    ];
    expect(ordered.toReversed().sort((a, b) => a.compareTo(b))).to.have.ordered.members(ordered);
    expect(ordered.map((one) => one.equals(new PassiveReplicationStrategy()))).to.deep.equal([
      false,
      false,
      true,
      false,
      false,
    ]);
  });

  it('is known to every replicant of a running group', async () => {
    class Empty extends TaskShell {}
    const cluster = await TestCluster.start({ agents: [Empty], servers: 1, ephemeral: true });
    const own = { id: 'own', listen: '127.0.0.1:0', ephemeral: true, log: { level: 'silent' } };
    const server = await DarxServer.start({ ...own, agents: [Empty], names: cluster.namesUrl });
    try {
      const task = await cluster.client.startTask(Empty, 'e', {
        strategy: new ActiveReplicationStrategy(),
      });
      await cluster.until(() => server.replicationPolicy('e'));
      for (const [leader, role] of [
        ['own', 'leader'],
        ['s1', 'backup'],
      ]) {
        await task.setLeaderAt(leader);
        await cluster.until(() => server.replicationPolicy('e').leader.server === leader);
        const [strategy] = server.replicationPolicy('e').strategies;
        expect(strategy).to.be.instanceOf(ActiveReplicationStrategy).and.include({ role });
        expect(strategy.replicants.map((info) => info.server)).to.deep.equal(['s1']);
      }
    } finally {
      await server.stop({ handover: false });
      await cluster.stop();
    }
  });
});
