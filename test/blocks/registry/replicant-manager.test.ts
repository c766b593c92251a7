import { expect } from 'chai';
import { DistributedReplicantManager } from '../../../src/blocks/index.js';
import type { TestCluster } from '../../../src/testing/index.js';
import { refused } from '../../support/failure.js';
import { simulated } from '../support.js';

async function nodes(cluster: TestCluster) {
  const join = async (id: string) =>
    DistributedReplicantManager.join(await cluster.connect({ id }), 'services', { memberName: id });
  return { a: await join('a'), b: await join('b') };
}

describe('DistributedReplicantManager', () => {
  it(
    'lists replicants in the order of filing, the same on every node',
    simulated(async (cluster) => {
      const { a, b } = await nodes(cluster);
      await b.add('search', 'old');
      await a.add('search', 'at a');
      const viewId = a.getReplicantsViewId('search')!;
      await b.add('search', 'at b');
      await b.add('mail', null);
      await a.sync();
      for (const node of [a, b]) {
        expect(node.lookupReplicants('search')).to.eql(['at b', 'at a']);
        expect(node.lookupReplicantsNodes('search')).to.eql([b.address, a.address]);
        expect(node.lookupReplicantsNodeNames('search')).to.eql(['b', 'a']);
        expect(node.getAllServices()).to.eql(['search', 'mail']);
        expect(node.getReplicantsViewId('search')).to.equal(viewId);
        expect(node.isMasterReplica('search')).to.equal(node === b);
      }
      expect([a.lookupLocalReplicant('search'), a.lookupLocalReplicant('mail')]).to.eql([
        'at a',
        undefined,
      ]);

      await b.remove('mail');
      await b.remove('mail');
      await b.remove('search');
      expect([b.getAllServices(), b.lookupReplicants('mail')]).to.eql([['search'], []]);
      expect(b.getReplicantsViewId('search')).to.be.above(viewId);
    }),
  );

  it(
    "drops a dead node's entries, and tells the listeners of that key",
    simulated(async (cluster) => {
      const { a, b } = await nodes(cluster);
      const heard: unknown[] = [];
      b.addListener('search', ({ replicants }) => heard.push(replicants));
      b.addListener('mail', () => heard.push('mail'))();
      await a.add('search', 1);
      await a.add('mail', 1);
      await b.add('search', 2);
      await cluster.crash('a');
      await cluster.until(() => b.isMasterReplica('search'));
      expect(heard).to.eql([[1], [1, 2], [2]]);
      expect(b.getAllServices()).to.eql(['search']);
    }),
  );

  it(
    'gives the successor of a paused master a greater token, and files the old one last',
    simulated(async (cluster) => {
      const { a, b } = await nodes(cluster);
      await a.add('cron', 'a');
      await a.add('other', 'a');
      const token = a.fencingToken('cron')!;
      await b.add('cron', 'b');
      await a.sync();
      expect([a.fencingToken('cron'), b.fencingToken('cron')]).to.eql([token, undefined]);

      await cluster.pause('a');
      await cluster.until(() => b.isMasterReplica('cron'));
      expect(a.fencingToken('cron')).to.equal(token);
      expect(b.fencingToken('cron')).to.be.above(token);

      const writes = Promise.all([a.add('late', 'a'), a.remove('other')]);
      await cluster.resume('a');
      await writes;
      expect(a.lookupReplicants('cron')).to.eql(['b', 'a']);
      expect([a.isMasterReplica('cron'), a.getAllServices()]).to.eql([false, ['cron', 'late']]);
    }),
  );

  it(
    'keeps tokens growing when a service vanishes and comes back',
    simulated(async (cluster) => {
      const { a, b } = await nodes(cluster);
      await a.add('cron', 1);
      const token = a.fencingToken('cron')!;
      await a.close();
      await b.add('cron', 2);
      expect(b.fencingToken('cron')).to.be.above(token);
      await refused(() => a.isMasterReplica('cron'), 'CLOSED');
      await refused(b.add(7 as never, 1), 'INVALID_ARGUMENT');
    }),
  );
});
