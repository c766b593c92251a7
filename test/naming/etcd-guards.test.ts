import { expect } from 'chai';
import { silentLog } from '../../src/base/logger.js';
import type { EtcdOptions } from '../../src/naming/etcd-options.js';
import type { NameService } from '../../src/naming/name-service.js';
import { openNameService } from '../../src/naming/open.js';
import { describeWithEtcd, EtcdCluster, type EtcdMember } from '../support/etcd.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { MemoryNetwork } from './fakes.js';
import { bytes, env, patientEnv, persist, text } from './helpers.js';

describeWithEtcd('A client of etcd', () => {
  const clusters: EtcdCluster[] = [];
  const opened: NameService[] = [];
  const errors: string[] = [];

  /** A cluster of one. */
  async function lone(...flags: string[]): Promise<EtcdMember> {
    const cluster = await EtcdCluster.start({ flags });
    clusters.push(cluster);
    return cluster.members[0]!;
  }

  async function connect(members: EtcdMember[], etcd: EtcdOptions = {}, base = patientEnv) {
    const log = { ...silentLog, error: (message: string) => void errors.push(message) };
    const url = `etcd://${members.map(({ address }) => address).join(',')}`;
    const options = { env: { ...base, log }, network: new MemoryNetwork(), etcd };
    opened.push(await openNameService(url, options));
    return opened.at(-1)!;
  }

  async function restart(member: EtcdMember): Promise<void> {
    member.start();
    await until(() => member.leaderId());
  }

  afterEach(async () => {
    await Promise.all(opened.splice(0).map((names) => names.close()));
    await Promise.all(clusters.splice(0).map((cluster) => cluster.stop()));
    errors.length = 0;
  });

  it('refuses members of different clusters, also while a third is down', async () => {
    const members = await Promise.all([lone(), lone(), lone()]);
    await members[2].kill();
    const error = await refused((await connect(members)).swap('k', 0, bytes('v')), 'CONFLICT');
    for (const member of members.slice(0, 2)) {
      expect(error.message).to.include('different clusters').and.include(member.address);
      expect(await (await connect([member])).get('k')).to.equal(undefined);
    }
  });

  it("refuses members that each started alone with etcd's defaults, and so share an id", async () => {
    // Only advertised: a member that is alone neither listens nor calls there.
    const peer = 'http://localhost:2380';
    const flags = [`--initial-advertise-peer-urls=${peer}`, `--initial-cluster=m0=${peer}`];
    const [one, other] = await Promise.all([lone(...flags), lone(...flags)]);
    const error = await refused((await connect([one, other])).get('k'), 'CONFLICT');
    expect(error.message).to.include('m0 alone');
    expect(await (await connect([one, one])).get('k')).to.equal(undefined);
  });

  it('stops once members that were down turn out to be of other clusters', async () => {
    const members = await Promise.all([lone(), lone()]);
    await members[1].kill();
    const names = await connect(members, {}, env);
    await persist(() => names.get('k'));
    await restart(members[1]);
    await until(() => errors.some((message) => message.includes('different clusters')));
    const error = await refused(names.swap('k', 0, bytes('v')), 'UNAVAILABLE');
    expect(error.message).to.include('different clusters');
  });

  it('waits for its own cluster rather than move to a stray member', async () => {
    const [own, stray, absent] = await Promise.all([lone(), lone(), lone()]);
    await Promise.all([stray.kill(), absent.kill()]);
    const names = await connect([own, stray, absent], {}, env);
    await persist(() => names.swap('k', 0, bytes('v')));
    await own.kill();
    await restart(stray);
    await until(() => names.get('k').then(Boolean, () => errors.length > 0));
    await restart(own);
    expect(text((await persist(() => names.get('k')))?.value)).to.equal('v');
  });

  it('follows its members to a new cluster id, as after a restore', async () => {
    const member = await lone();
    const names = await connect([member], {}, env);
    await persist(() => names.swap('k', 0, bytes('v')));
    await member.kill();
    member.wipe();
    member.start('--initial-cluster-token=restored');
    expect(await persist(() => names.get('k'))).to.equal(undefined);
    expect(errors.join()).to.include('this server has used');
  });

  it("stops writing at etcd's quota, says so, and can still read and remove", async () => {
    const quota = 1024 * 1024;
    const member = await lone(`--quota-backend-bytes=${quota}`, '--backend-batch-limit=1');
    const names = await connect([member]);
    const { record } = await names.swap('k', 0, bytes('v'));
    const fill = async (): Promise<void> => {
      for (let i = 0; i < 100; i++) await names.swap(`k${i}`, 0, Buffer.alloc(quota / 20));
    };
    expect((await refused(fill(), 'UNAVAILABLE')).message).to.include('space exceeded');
    const [, read] = await Promise.all([
      refused(names.swap('more', 0, bytes('v')), 'UNAVAILABLE'),
      names.get('k'),
    ]);
    expect(text(read?.value)).to.equal('v');
    expect((await names.swap('k', record!.revision, undefined)).swapped).to.equal(true);
    expect(errors).to.have.length(1);
  });

  it('logs in again when its token is no longer valid, and fails no swap', async () => {
    const member = await lone('--bcrypt-cost=4');
    const login = { name: 'root', password: 'open sesame' };
    await member.post('auth/user/add', login);
    await member.post('auth/role/add', { name: 'root' });
    await member.post('auth/user/grant', { user: 'root', role: 'root' });
    await member.post('auth/enable');
    const names = await connect([member], { username: 'root', password: login.password });
    await names.get('k');
    // Setting a password, even the same, ends the user's tokens as their expiry does.
    const { token } = await member.post<{ token: string }>('auth/authenticate', login);
    await member.post('auth/user/changepw', login, token);
    const swaps = Array.from({ length: 300 }, (_, i) => names.swap(`k${i}`, 0, bytes('v')));
    expect((await Promise.all(swaps)).every(({ swapped }) => swapped)).to.equal(true);
  });
});
