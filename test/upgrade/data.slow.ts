import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import type { DarxClient, RemoteTask, StartOptions } from 'darx';
import { until } from '../support/until.js';
import { release1, today } from './builds.js';
import type { Keeper } from './programs/agents.js';
import { SERVERS, sites, whole, type Site } from './site.js';

const POLICIES: Record<string, StartOptions> = {
  periodic: { strategy: { type: 'passive', updateEveryMs: 20 }, replicas: 3 },
  passive: { strategy: 'passive', replicas: 3, minInSync: 2 },
  active: { strategy: 'active', replicas: 3 },
  quorum: { strategy: 'quorum', replicas: 3 },
  mixed: { strategy: 'passive', replicas: 3 },
  adaptive: { strategy: 'adaptive' },
};

function values() {
  const shared = { n: 1 };
  return {
    plain: [null, undefined, true, '', 'ünï😀\ud800', -0, 2 ** 53, 0.1, NaN, -(2n ** 80n)],
    date: new Date(1_000_000_000_000),
    bytes: Uint8Array.from({ length: 70_000 }, (_, i) => i % 251),
    map: new Map<unknown, unknown>([[shared, new Set([1, 'two', shared])]]),
  };
}

async function startAt(darx: DarxClient, name: string, servers: string[]) {
  const task = await darx.startTask<Keeper>('Keeper', name, { replicas: 3 });
  await whole(task);
  await task.setLeaderAt(servers[0]!);
  for (const id of SERVERS) if (!servers.includes(id)) await task.killReplicantAt(id);
  return task;
}

/** What must read the same before and after. */
async function recordOf(task: RemoteTask<Keeper>) {
  const { strategy, replicas, minInSync } = await task.status();
  const { timers } = await task.inspect();
  return {
    policy: { strategy, minInSync, replicas: strategy === 'adaptive' ? 0 : replicas },
    timers: timers.map(({ id, handler, dueAt }) => ({ id, handler, dueAt })),
    letters: (await task.deadLetters()).map(({ id, handler, args, time, error }) => {
      return { id, handler, args, time, message: error.message };
    }),
  };
}

/** Has release 1 fill the folders and write backups, and then kills all its processes. */
async function fillAndCrash(site: Site) {
  await site.startAll(release1);
  const darx = await site.connect(release1);
  const records = new Map<string, unknown>();
  for (const [name, policy] of Object.entries(POLICIES)) {
    const task = await darx.startTask<Keeper>('Keeper', name, { ...policy, input: values() });
    await task.call.keep(values());
    await task.with({ idempotencyKey: 'once' }).call.add(5);
    await task.send.addAbove(6);
    await task.call.add(1);
    if (name === 'adaptive') await task.setCriticality(1);
    await whole(task);
    if (name === 'mixed') await task.switchReplicationStrategy('active', 's2');
    records.set(name, await recordOf(task));
  }
  const tree = await release1.blocks.ReplicatedTree.open(darx, 'tree', { replicas: 3 });
  await tree.put('/a/b', 'key', values());
  const queue = await release1.blocks.DistributedQueue.open(darx, 'queue', { replicas: 3 });
  await queue.addAll(['first', 'second']);
  await Promise.all([tree.close(), queue.close()]);
  await (await darx.startTask<Keeper>('Keeper', 'ended')).terminate();

  const [suspended, busy, callee, sender, caller, receiver] = await Promise.all([
    ...['suspended', 'busy', 'callee', 'sender'].map((name) => startAt(darx, name, ['s1', 's2'])),
    ...['caller', 'receiver'].map((name) => startAt(darx, name, ['s3'])),
  ]);
  await suspended.suspend();
  await suspended.send.add(7);
  await sender.call.beat();
  const keyFile = join(site.folder, 'effect-key');
  await busy.send.work(keyFile);
  const effectKey = await until(() => existsSync(keyFile) && readFileSync(keyFile, 'utf8'));

  // s3 dies first, with the only copies of two agents. So a reply to one stays in a reply cache,
  // and a send to the other in an outbox.
  await callee.suspend();
  await caller.send.ask('callee', 3);
  await until(async () => (await callee.status()).mailbox === 1);
  const backup = async (file: string, agents: string[]) => {
    await darx.backup(join(site.folder, file), { agents });
    return join(site.folder, file);
  };
  const ofCaller = await backup('caller.darx', [caller.name]);
  const ofReceiver = await backup('receiver.darx', [receiver.name]);
  const others = (await darx.listTasks())
    .map(({ name }) => name)
    .filter((name) => name !== caller.name && name !== receiver.name);
  await site.kill('s3');
  await callee.resume();
  expect(await callee.call.add(10)).to.equal(13);
  await sender.call.tell('receiver', 4);
  expect((await sender.status()).outbox).to.equal(1);
  const ofOthers = await backup('others.darx', others);
  await site.kill('s1', 's2', 'names');
  await darx.close();

  const names = [...others, caller.name, receiver.name];
  return { names, records, effectKey, backups: [ofReceiver, ofOthers, ofCaller] };
}

async function check(darx: DarxClient, left: Awaited<ReturnType<typeof fillAndCrash>>) {
  const find = (name: string) => darx.findTask<Keeper>(name);
  /** The state once all that is in the mailbox has been handled. */
  const settled = (name: string) =>
    find(name)
      .call.add(0)
      .then(() => find(name).readState());

  expect((await darx.listTasks()).map(({ name }) => name)).to.have.members(left.names);
  for (const [name, record] of left.records) {
    const task = find(name);
    const state = await task.readState();
    expect(state, name).to.deep.include({ input: values(), kept: [values()], count: 6 });
    expect(await recordOf(task), name).to.deep.equal(record);
    expect(await task.with({ idempotencyKey: 'once' }).call.add(5), name).to.equal(5);
    expect(await task.call.add(1), name).to.equal(7);
    await task.resendDeadLetter((await task.deadLetters())[0]!.id);
    await until(async () => (await task.readState()).count === 107);
    const event = await new Promise((heard) => void task.subscribe(heard, { after: 0 }));
    expect(event, name).to.deep.equal(values());
    await whole(task);
  }
  const { replicants } = await find('mixed').status();
  expect(replicants.map(({ server, strategy }) => `${server} ${strategy}`)).to.have.members([
    's1 passive',
    's2 active',
    's3 passive',
  ]);
  const periodic = await find('periodic').status();
  expect(periodic.replicants.map(({ updateEveryMs }) => updateEveryMs)).to.include(20);
  expect((await find('adaptive').status()).criticality).to.equal(1);

  expect(await find('suspended').status()).to.include({ suspended: true, mailbox: 1 });
  await find('suspended').resume();
  expect((await settled('suspended')).count).to.equal(7);
  expect((await settled('busy')).result).to.equal(`release 1, ${left.effectKey}`);
  expect((await settled('caller')).result).to.equal('told 3');
  expect((await settled('callee')).count).to.equal(13);
  await until(async () => (await find('sender').status()).outbox === 0);
  expect((await settled('receiver')).count).to.equal(4);
  const { ticks } = await settled('sender');
  await until(async () => (await find('sender').readState()).ticks > ticks);

  const tree = await today.blocks.ReplicatedTree.open(darx, 'tree');
  expect(tree.get('/a/b', 'key')).to.deep.equal(values());
  const queue = await today.blocks.DistributedQueue.open(darx, 'queue');
  expect([await queue.remove(), await queue.remove()]).to.deep.equal(['first', 'second']);
  await Promise.all([tree.close(), queue.close()]);
}

describe('what release 1 wrote before it was killed', function () {
  this.timeout(180_000);
  const newSite = sites();
  let crashed: Site;
  let left: Awaited<ReturnType<typeof fillAndCrash>>;

  before(async () => {
    crashed = newSite();
    left = await fillAndCrash(crashed);
  });

  it('opens whole: the folders of its servers and its name server', async () => {
    const site = newSite(crashed.folder);
    await site.startAll(today);
    await check(await site.connect(today), left);
  });

  it('is restored whole: its backups', async () => {
    const site = newSite();
    await site.startAll(today);
    const darx = await site.connect(today);
    for (const file of left.backups) expect((await darx.restore(file)).skipped).to.deep.equal([]);
    await check(darx, left);
  });
});
