import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { describeWithEtcd, EtcdCluster } from '../support/etcd.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { Witness } from './fixtures/witness.js';

const base64 = (text: string): string => Buffer.from(text).toString('base64');

describeWithEtcd('agents whose etcd loses their views', () => {
  let etcd: EtcdCluster;
  let cluster: TestCluster;

  beforeEach(async () => {
    etcd = await EtcdCluster.start();
    cluster = await TestCluster.start({ agents: [Witness], names: etcd.url });
  });

  afterEach(() => Promise.all([cluster?.stop(), etcd?.stop()]));

  async function foundOut(): Promise<boolean> {
    type Range = { kvs: { value: string }[] };
    const asked = etcd.members[0]!.post<Range>('kv/range', { key: base64('/darx/:cluster') });
    return (await asked).kvs[0]!.value === base64('stale');
  }

  it("serve on after a restore whose revision another tenant's writes have raised", async () => {
    const member = etcd.members[0]!;
    await member.kill();
    const putBack = member.copyData();
    member.start();
    await etcd.leader();
    const late = await cluster.client.startTask(Witness, 'late');
    await late.call.note('a', 0);

    await cluster.crash('s3');
    await late.call.note('a', 1);
    await cluster.crash('s2');
    await late.call.note('a', 2);
    await cluster.pause('s1');
    await member.kill();
    putBack();
    member.start();
    await etcd.leader();
    for (let i = 0; i < 50; i++) await member.post('kv/put', { key: base64('/other'), value: '' });
    await cluster.resume('s1');

    await until(foundOut, { goal: 'the old copy to be marked' });
    expect(await late.call.note('a', 3)).to.equal(4);
    await refused(cluster.restart('s2'), 'CONFLICT', /old copy.*rebuild-names/);
  });

  it('serve on after a view is deleted by hand', async () => {
    const task = await cluster.client.startTask(Witness, 'w');
    await task.call.note('a', 0);
    await etcd.members[0]!.post('kv/deleterange', { key: base64('/darx/:agent/w') });
    await until(foundOut, { goal: 'the loss to be marked' });
    expect(await task.call.note('a', 1)).to.equal(2);
  });
});
