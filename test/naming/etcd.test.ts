import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'chai';
import type { Env } from '../../src/base/env.js';
import type { EtcdOptions } from '../../src/naming/etcd-options.js';
import type { NameService } from '../../src/naming/name-service.js';
import { openNameService } from '../../src/naming/open.js';
import { createCertificates } from '../../src/transport/certificates.js';
import { describeWithEtcd, EtcdCluster, type EtcdMember } from '../support/etcd.js';
import { refused } from '../support/failure.js';
import { until } from '../support/until.js';
import { nameServiceContract } from './contract.js';
import { MemoryNetwork } from './fakes.js';
import { bytes, Copy, env, hastyEnv, patientEnv, persist, text } from './helpers.js';

describeWithEtcd('The name service on etcd', () => {
  let cluster: EtcdCluster;
  let opened: NameService[] = [];
  let test = 0;
  const connect = async (
    etcd: EtcdOptions = {},
    url = cluster.url,
    clientEnv: Env = patientEnv,
  ) => {
    const options = { prefix: `/test${test}`, ...etcd };
    const names = await openNameService(url, {
      env: clientEnv,
      network: new MemoryNetwork(),
      etcd: options,
    });
    opened.push(names);
    return names;
  };
  const set = (names: NameService, key: string, value: string | undefined) =>
    persist(async () => {
      const held = await names.get(key);
      return names.swap(key, held?.revision ?? 0, value === undefined ? undefined : bytes(value));
    });

  afterEach(async () => {
    await Promise.all(opened.map((names) => names.close()));
    opened = [];
    test++;
  });

  describe('with one member', () => {
    let member: EtcdMember;
    before(async () => {
      cluster = await EtcdCluster.start();
      member = cluster.members[0]!;
    });
    after(() => cluster.stop());

    describe('as a name service', () => nameServiceContract(() => connect()));

    it('puts a thousand swaps in a few transactions', async () => {
      const names = await connect();
      const results = await Promise.all(
        Array.from({ length: 1000 }, (_, i) => names.swap(`k${i}`, 0, bytes('v'))),
      );
      expect(new Set(results.map(({ record }) => record!.revision)).size).to.equal(8);
    });

    it('keeps clusters apart whose prefixes start alike', async () => {
      for (const prefix of ['/a', '/ab', '/a/b']) await set(await connect({ prefix }), 'k', prefix);
      const copy = await Copy.of(await connect({ prefix: undefined }, `${cluster.url}/a/`));
      expect([[...copy.records.keys()], copy.text('k')]).to.eql([['k'], '/a']);
    });

    it('ignores proxy variables', async () => {
      const saved = { ...process.env };
      const gone = await EtcdCluster.start();
      await gone.stop();
      try {
        for (const name of ['no_proxy', 'no_grpc_proxy']) delete process.env[name];
        process.env.grpc_proxy = `http://${gone.members[0]!.address}`;
        expect(await (await connect()).get('k')).to.equal(undefined);
      } finally {
        delete process.env.grpc_proxy;
        Object.assign(process.env, saved);
      }
    });

    it('starts over if etcd compacts between a reset and its watch', async () => {
      const names = await connect();
      const copy = new Copy();
      // The watch starts as soon as the reset returns, so this must block.
      const writeAndCompact = `
        const post = (path, body) => fetch('http://${member.address}/v3/kv/' + path, {
          method: 'POST', body: JSON.stringify(body) }).then((response) => response.json());
        await post('put', { key: btoa('/test${test}/:k'), value: btoa('missed') });
        const { header } = await post('put', { key: btoa('/elsewhere') });
        await post('compaction', { revision: header.revision });`;
      names.watch({
        change: (...change) => copy.change(...change),
        reset(records, revision) {
          copy.reset(records, revision);
          if (copy.resets > 1) return;
          execFileSync(process.execPath, ['--input-type=module', '-e', writeAndCompact], {
            env: {},
          });
        },
      });
      await until(() => copy.resets === 2);
      await set(names, 'later', 'seen');
      await until(() => copy.text('later') === 'seen');
      expect([copy.text('k'), copy.faults]).to.eql(['missed', []]);
    });

    describe('when a watcher was away', () => {
      /** The watcher's timers wait while `away` runs, so that it cannot connect again. */
      async function watchAcross(away: (writer: NameService) => Promise<unknown>) {
        let gate = Promise.resolve();
        let open!: () => void;
        const after: Env['clock']['after'] = (ms, callback) =>
          patientEnv.clock.after(ms, () => void gate.then(callback));
        const first = await connect();
        await set(first, 'old', 'one');
        await first.close();
        const copy = await Copy.of(
          await connect({}, cluster.url, { ...env, clock: { ...env.clock, after } }),
        );
        gate = new Promise((resolve) => (open = resolve));
        await member.kill();
        await away(await connect());
        open();
        await until(() => copy.text('new') === 'two');
        expect(copy.faults).to.eql([]);
        return copy;
      }

      it('goes on where it stopped', async () => {
        const copy = await watchAcross(async (writer) => {
          member.start();
          await set(writer, 'old', undefined);
          await set(writer, 'new', 'two');
        });
        expect([copy.resets, copy.changes]).to.eql([
          1,
          [
            ['old', undefined],
            ['new', 'two'],
          ],
        ]);
      });

      it('starts over if the changes that it missed were compacted', async () => {
        const copy = await watchAcross(async (writer) => {
          member.start();
          await set(writer, 'old', undefined);
          await set(writer, 'new', 'two');
          await member.post('kv/compaction', { revision: (await writer.get('new'))!.revision });
        });
        expect([copy.resets, [...copy.records.keys()]]).to.eql([2, ['new']]);
      });

      for (const [where, writes] of [
        ['short of', 0],
        ['past', 5],
      ] as const) {
        it(`starts over if etcd was wiped, and its revision is ${where} the old one`, async () => {
          const copy = await watchAcross(async (writer) => {
            member.wipe();
            member.start();
            for (let i = 0; i < writes; i++) await set(writer, 'new', String(i));
            await set(writer, 'new', 'two');
          });
          expect([copy.resets, [...copy.records.keys()]]).to.eql([2, ['new']]);
        });
      }
    });

    it('rejects while etcd is down, and comes back by itself', async () => {
      await member.kill();
      const error = await refused(
        (await connect({}, cluster.url, hastyEnv)).get('k'),
        'UNAVAILABLE',
      );
      expect(error.message).to.include(member.address);
      const names = await connect();
      member.start();
      expect((await set(names, 'k', 'v')).record).to.not.equal(undefined);
    });
  });

  describe('with TLS, users and low limits', () => {
    let folder: string;
    let tls: EtcdOptions['tls'];
    const user = { username: 'darx', password: 'open sesame', prefix: '/ours' };
    let enabled: Promise<unknown> | undefined;
    const enableAuth = () => (enabled ??= cluster.members[0]!.post('auth/enable'));

    before(async () => {
      const { ca, server, client } = await createCertificates({ hosts: [] });
      folder = mkdtempSync(join(tmpdir(), 'darx-etcd-tls-'));
      const flag = (name: string, pem: string): string => {
        writeFileSync(join(folder, name), pem);
        return `--${name}=${join(folder, name)}`;
      };
      tls = { ca: ca.cert, ...client };
      cluster = await EtcdCluster.start({
        flags: [
          flag('cert-file', server.cert),
          flag('key-file', server.key),
          flag('trusted-ca-file', ca.cert),
          '--bcrypt-cost=4',
          '--max-txn-ops=10',
          '--max-request-bytes=20000',
        ],
      });
      const member = cluster.members[0]!;
      for (const name of ['root', user.username]) {
        await member.post('auth/user/add', { name, password: user.password });
        await member.post('auth/role/add', { name });
        await member.post('auth/user/grant', { user: name, role: name });
      }
      const perm = { permType: 'READWRITE', key: btoa('/ours/'), range_end: btoa('/ours0') };
      await member.post('auth/role/grant', { name: user.username, perm });
    });
    after(async () => {
      await cluster.stop();
      rmSync(folder, { recursive: true });
    });

    it('works with credentials both before and after etcd starts to ask for them', async () => {
      const names = await connect({ ...user, tls });
      const copy = await Copy.of(names);
      await set(names, 'k', 'before');
      await enableAuth();
      await set(names, 'k', 'after');
      await until(() => copy.text('k') === 'after');
    });

    it('refuses a missing user, a wrong password, a foreign prefix and an unknown authority', async () => {
      await enableAuth();
      for (const options of [
        { prefix: user.prefix, tls },
        { ...user, tls, password: 'wrong secret' },
        { ...user, tls, prefix: '/theirs' },
        { ...user, tls: {} },
      ]) {
        const error = await refused((await connect(options)).get('k'), 'UNAUTHENTICATED');
        expect(error.message)
          .to.include(cluster.members[0]!.address)
          .and.not.match(/sesame|secret/);
      }
    });

    it("makes its batches smaller to fit etcd's limits", async () => {
      const names = await connect({ ...user, tls });
      const swaps = Array.from({ length: 60 }, (_, i) =>
        names.swap(`k${i}`, 0, Buffer.alloc(5000)),
      );
      await refused(names.swap('big', 0, Buffer.alloc(30_000)), 'TOO_LARGE');
      expect((await Promise.all(swaps)).every(({ swapped }) => swapped)).to.equal(true);
    });
  });

  describe('with three members', () => {
    before(
      async () =>
        (cluster = await EtcdCluster.start({ members: 3, electionMs: 300, severable: true })),
    );
    after(() => cluster.stop());

    /** A client, and the member that it talks to. */
    async function connectAndLocate() {
      const lines: string[] = [];
      const log = { ...env.log, info: (line: string) => lines.push(line) };
      const names = await connect({}, cluster.url, { ...env, log });
      await set(names, 'k', 'before');
      const copy = await Copy.of(names);
      return {
        names,
        copy,
        member: cluster.members.find((one) => lines.at(-1)!.includes(one.address))!,
      };
    }

    it('loses and doubles no swap when the leader is killed', async () => {
      const clients = [await connect({}, cluster.url, env), await connect({}, cluster.url, env)];
      const copy = await Copy.of(clients[0]!);
      const keys = ['a', 'b', 'c', 'd'];
      const acknowledged: string[] = [];
      const lost: string[] = [];
      let [serial, stopping] = [0, false];
      // Each swap appends a mark of its own to a list.
      const append = async (names: NameService, key: string): Promise<void> => {
        const held = await names.get(key);
        const mark = `${key}${serial++}`;
        const list = bytes(`${text(held?.value) ?? ''} ${mark}`);
        ((await names.swap(key, held?.revision ?? 0, list)).swapped ? acknowledged : lost).push(
          mark,
        );
      };
      const writers = clients.flatMap((names) =>
        keys.map(async (key) => {
          while (!stopping) await persist(() => append(names, key));
        }),
      );
      await until(() => acknowledged.length > 40);
      const leader = await cluster.leader();
      await leader.kill();
      const before = acknowledged.length;
      await until(() => acknowledged.length > before + 40);
      stopping = true;
      await Promise.all(writers);

      const marks: string[] = [];
      for (const key of keys) {
        const record = (await persist(() => clients[1]!.get(key)))!;
        marks.push(...text(record.value)!.trim().split(' '));
        await until(() => copy.records.get(key)!.revision >= record.revision);
      }
      expect(marks).to.include.members(acknowledged).and.have.length(new Set(marks).size);
      expect(lost.filter((mark) => marks.includes(mark))).to.eql([]);
      expect(copy.faults).to.eql([]);
      leader.start();
      await cluster.leader();
    });

    it('moves its watch off a member that is frozen', async () => {
      const { copy, member } = await connectAndLocate();
      member.pause();
      await set(await connect({}, cluster.url, env), 'k', 'after');
      await until(() => copy.text('k') === 'after');
      expect([copy.resets, copy.faults]).to.eql([1, []]);
      member.resume();
      await cluster.leader();
    });

    it('neither reads from nor keeps watching a member that is cut off', async () => {
      const { names, copy, member } = await connectAndLocate();
      cluster.cutOff(member);
      await set(await connect({}, cluster.url, env), 'k', 'after');
      expect(text((await persist(() => names.get('k')))!.value)).to.equal('after');
      await until(() => copy.text('k') === 'after');
      expect([copy.resets, copy.faults]).to.eql([1, []]);
    });
  });
});
