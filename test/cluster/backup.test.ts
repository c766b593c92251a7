import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import type { DarxServer } from 'darx';
import { workbench } from '../cli/support.js';
import { embedded } from '../server/embedded.js';
import { describeWithEtcd, EtcdCluster } from '../support/etcd.js';
import { refused } from '../support/failure.js';
import { Witness } from './fixtures/witness.js';

describe('the commands for lost data', () => {
  const bench = workbench();
  const site = embedded([Witness]);
  const darx = (...args: string[]) => bench.darx(args, { cwd: site.folder });
  const path = (name: string) => join(site.folder, name);

  /** Two servers, and an agent "w" that has had one message. */
  async function startCluster() {
    const names = await site.names();
    const servers = await Promise.all([site.server('a'), site.server('b')]);
    const client = await site.connect(servers);
    const task = await client.startTask(Witness, 'w');
    await task.call.note('x', 0);
    const stop = async () => {
      await Promise.all([client.close(), names.stop()]);
      await Promise.all(servers.map((server) => server.stop({ handover: false })));
    };
    return { client, task, stop, connect: ['--connect', servers[0].address] };
  }

  async function expectWitness(servers: Promise<DarxServer>[]) {
    const client = await site.connect(await Promise.all(servers));
    expect(await client.findTask<Witness>('w').call.note('x', 1)).to.equal(2);
  }

  it('back up and restore, with progress, and refuse half a file', async () => {
    const { client, task, connect } = await startCluster();
    await client.startTask(Witness, 'other');
    await Promise.all([1, 2, 3].map((key) => task.call.store(key, 'x'.repeat(1_000_000))));
    const backup = await darx('backup', 'b.darx', ...connect);
    expect(backup.stdout, backup.stderr).to.equal('Wrote 2 agents to b.darx (2.9 MiB).\n');
    expect(backup.stderr).to.include('Backing up: 2 of 2 agents');
    expect(statSync(path('b.darx')).mode & 0o077).to.equal(0);

    await task.terminate();
    writeFileSync(path('half'), readFileSync(path('b.darx')).subarray(0, 1_500_000));
    await refused(client.restore(path('half')), 'STORAGE_DAMAGED', /half is damaged/);
    await refused(client.restore(path('none')), 'STORAGE_FAILED', /ENOENT/);
    const restore = await darx('restore', 'b.darx', '--json', ...connect);
    expect(JSON.parse(restore.stdout)).to.deep.equal({ restored: ['w'], skipped: ['other'] });
    expect([await task.call.note('x', 1), await task.call.stored()]).to.deep.equal([2, 3_000_000]);
  });

  it('leave the earlier file, and no other, when a backup fails', async () => {
    const { client } = await startCluster();
    writeFileSync(path('b.darx'), 'earlier');
    const stop = new AbortController();
    const onProgress = ({ bytes }) => bytes > 0 && stop.abort();
    await refused(client.backup(path('b.darx'), { onProgress, signal: stop.signal }), 'ABORTED');
    await refused(client.backup(path('b.darx'), { agents: ['w', 'v'] }), 'UNKNOWN_AGENT', /"v"/);
    await refused(client.backup(path('no/such/folder')), 'STORAGE_FAILED', /ENOENT/);
    expect(readFileSync(path('b.darx'), 'utf8')).to.equal('earlier');
    expect(readdirSync(site.folder)).to.have.members(['a', 'b', 'names', 'b.darx']);
  });

  it('rebuild the names, only from stopped servers and only from all of them', async () => {
    const { stop } = await startCluster();
    const target = ['--names-data', 'names'];
    const early = await darx('rebuild-names', 'a', 'b', ...target);
    expect(early.stderr).to.include('is in use by process');
    await stop();
    rmSync(path('names'), { recursive: true });
    const partial = await darx('rebuild-names', 'a', ...target);
    expect([partial.code, partial.stdout]).to.deep.equal([
      1,
      'In doubt: w: the folder of b is not given.\n',
    ]);
    const whole = await darx('rebuild-names', 'a', 'b', ...target);
    expect(whole.stdout, whole.stderr).to.equal('Rebuilt the names of 1 agent. Start a, b.\n');
    await site.names();
    await expectWitness([site.server('a'), site.server('b')]);
  });

  describeWithEtcd('with etcd', () => {
    let etcd: EtcdCluster;
    before(async () => void (etcd = await EtcdCluster.start()));
    after(() => etcd?.stop());

    it('move a cluster from the name server to etcd, by way of a survey', async () => {
      await (await startCluster()).stop();
      await darx('rebuild-names', 'b', '--survey', 'b.survey');
      const move = () => darx('rebuild-names', 'a', 'b.survey', '--names', etcd.url, '--json');
      const { stdout, stderr } = await move();
      expect(stdout, stderr).to.equal('{"servers":["a","b"],"agents":["w"],"doubts":[]}\n');
      expect((await move()).stderr).to.include('already holds a cluster');
      await expectWitness(['a', 'b'].map((id) => site.server(id, { names: etcd.url })));
    });
  });
});
