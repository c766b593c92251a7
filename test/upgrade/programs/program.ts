// A user's program, written against release 1. It must compile and run unchanged for good, so add
// to it only what release 1 has, and never adapt it to a later build.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import * as darx from 'darx';
import * as blocks from 'darx/blocks';
import * as testing from 'darx/testing';

class Shop extends darx.TaskShell {
  static override type = 'Shop';
  static override version = 1;
  static override timeoutMs = 60_000;

  state = { stock: new Map<string, number>(), log: [] as string[] };

  override onStart(stock: Record<string, number> = {}): void {
    this.state.stock = new Map(Object.entries(stock));
  }

  override onSuspend(): void {
    this.state.log.push('suspended');
  }

  override async onResume(): Promise<void> {
    this.state.log.push('resumed');
  }

  override onRoleChange(role: darx.ReplicantRole): void {
    role satisfies 'leader' | 'backup';
  }

  take(item: string, amount: number): number {
    const left = (this.state.stock.get(item) ?? 0) - amount;
    if (left < 0) throw new RangeError(`no ${item}`);
    this.state.stock.set(item, left);
    this.ctx.publish({ item, left });
    return left;
  }

  async order(item: string): Promise<{ id: string; price: number; left: number }> {
    const ctx: darx.TaskContext = this.ctx;
    const retry: darx.EffectOptions = { retries: 1, backoffMs: 10 };
    const price = await ctx.effect('price', (_: darx.EffectContext) => 12, retry);
    const depot: darx.TaskReference<Shop> = await ctx.startTask(Shop, `${ctx.name}-depot`, {
      input: { [item]: 5 },
    });
    ctx.cancel(ctx.every(1000 + ctx.random(), '_remind', ctx.now()));
    ctx.after(1, '_remind');
    return {
      id: ctx.uuid(),
      price,
      left: await depot.with({ timeoutMs: 9000 }).call.take(item, 1),
    };
  }

  _remind(): void {
    this.state.log.push('reminded');
  }
}

class NextShop extends Shop {
  static override type = 'Shop';
  static override version = 2;

  override migrate(state: Shop['state'], fromVersion: number): Shop['state'] {
    return { ...state, log: [`from ${fromVersion}`] };
  }
}

class Plain extends darx.PassiveReplicationStrategy {}

const hasCode = (code: darx.ErrorCode) => (error: unknown) =>
  error instanceof darx.DarxError && error.code === code;

async function embed(folder: string): Promise<void> {
  const common = { listen: '127.0.0.1:0', log: { level: 'error' } satisfies darx.LogOptions };
  const names = await darx.NameServer.start({ ...common, listen: '127.0.0.1:0', ephemeral: true });
  const policy: darx.AdaptivePolicy = (agent, cluster) => ({
    replicas: Math.min(agent.proposed.replicas, cluster.servers),
  });
  const options = (id: string): darx.DarxServerOptions => ({
    ...common,
    id,
    zone: id,
    names: `darx://${names.address}`,
    data: join(folder, id),
    agents: [Shop],
    adaptive: { policy },
    limits: { mailboxMessages: 1000, idempotencyKeys: 100, timers: 10 },
  });
  const servers = await Promise.all(['a', 'b'].map((id) => darx.DarxServer.start(options(id))));
  const client = await darx.connect(servers.map(({ address }) => address));

  const shop = await client.startTask(Shop, 'shop', { input: { socks: 3 }, replicas: 2 });
  assert.equal(await shop.sendSyncMessage('take', 'socks', 1), 2);
  const status: darx.TaskStatus = await shop.status();
  const leader = servers.find(({ id }) => id === status.leader)!;
  const strategy = leader.replicationPolicy('shop')?.strategyAt(leader.id);
  assert.ok(strategy instanceof darx.PassiveReplicationStrategy);
  assert.equal(strategy.leader?.server, leader.id);
  assert.ok(leader.stats().turns > 0);

  const file = join(folder, 'shop.darx');
  assert.deepEqual((await client.backup(file)).agents, ['shop']);
  await shop.terminate();
  await assert.rejects(client.findTask('shop').status(), hasCode('UNKNOWN_AGENT'));
  assert.deepEqual(await client.restore(file), { restored: ['shop'], skipped: [] });
  assert.equal(await client.findTask<Shop>('shop').call.take('socks', 1), 1);

  await client.close();
  await Promise.all(servers.map((server) => server.stop({ handover: false })));
  await names.stop();
}

async function useAgents(cluster: testing.TestCluster): Promise<void> {
  const shop = await cluster.client.startTask(Shop, 'shop', {
    input: { socks: 10 },
    replicas: 3,
    strategy: new Plain(),
  });
  const events: { left: number }[] = [];
  const subscription = await shop.subscribe<{ left: number }>((event) => events.push(event));
  const mirror: darx.Mirror<darx.StateOf<Shop>> = await shop.mirror();

  const trap: testing.Trap = await cluster.crashAt('before-reply', { task: shop });
  const keyed = shop.with({ idempotencyKey: 'order 1' });
  assert.deepEqual([await keyed.call.take('socks', 1), await keyed.call.take('socks', 1)], [9, 9]);
  await assert.rejects(keyed.call.take('socks', 2), hasCode('IDEMPOTENCY_CONFLICT'));
  await cluster.restart(await trap.sprung, { disk: 'wipe' });
  await assert.rejects(shop.call.take('hats', 1), RangeError);
  await shop.send.take('hats', 1);
  const { price, left } = await shop.call.order('hats');
  assert.deepEqual([price, left], [12, 4]);
  const letters: darx.DeadLetter[] = await shop.deadLetters();
  assert.deepEqual(letters[0]?.args, ['hats', 1]);
  await shop.discardDeadLetter(letters[0].id);

  await cluster.until(() => mirror.state.log.includes('reminded'));
  await shop.suspend();
  await shop.resume();
  for (const strategy of [
    new darx.ActiveReplicationStrategy(),
    new darx.QuorumReplicationStrategy(),
  ]) {
    await cluster.settled();
    await shop.switchReplicationStrategy(strategy);
    assert.equal((await shop.status()).strategy, strategy.type);
  }
  await cluster.settled();
  const mend = await cluster.isolate(await cluster.leaderOf(shop));
  assert.equal(await shop.call.take('socks', 1), 8);
  await mend();
  await cluster.until(() => events.length === 2);
  await mirror.sync();
  assert.deepEqual(mirror.state.log, ['reminded', 'suspended', 'resumed']);
  subscription.close();
  mirror.close();

  for (const id of cluster.servers) {
    await cluster.settled();
    await cluster.stopServer(id);
    await cluster.restart(id, { agents: [NextShop] });
  }
  assert.equal(await shop.call.take('socks', 1), 7);
  assert.deepEqual((await shop.readState()).log, ['from 1']);
  await cluster.assertAgree(shop);
}

async function checkHistory(cluster: testing.TestCluster): Promise<void> {
  const shop = await cluster.client.startTask(Shop, 'shop', { input: { socks: 20 } });
  const history = new testing.History<number, number>();
  cluster.chaos({ faults: ['crash', 'partition', 'delay'] });
  const calls = Array.from({ length: 10 }, async () => {
    await cluster.sleep(cluster.random() * 2000);
    await history.record(1, () => shop.call.take('socks', 1));
  });
  await cluster.sleep(2000);
  await cluster.heal();
  await Promise.all(calls);
  const model: testing.Model<number, number, number> = {
    init: () => 20,
    step: (stock, taken, left) => [left === undefined || left === stock - taken, stock - taken],
  };
  assert.equal(testing.checkLinearizable(model, history.operations).verdict, 'linearizable');
}

async function useBlocks(cluster: testing.TestCluster): Promise<void> {
  const [one, two] = [cluster.client, await cluster.connect()];
  class Listener extends blocks.ReceiverAdapter<string> {
    heard: string[] = [];
    override receive({ sender, payload }: blocks.Message<string>): void {
      this.heard.push(`${blocks.memberNameOf(sender)}: ${payload}`);
    }
    override async setState(input: NodeJS.ReadableStream): Promise<void> {
      this.heard.push(await text(input));
    }
  }
  const greeter: blocks.Receiver<string> = { getState: (output) => output.write('welcome') };
  const listener = new Listener();
  const ann = await blocks.Channel.join(one, 'room', greeter, { memberName: 'ann' });
  const bob = await blocks.Channel.join(two, 'room', listener);
  await ann.send('hello');
  await bob.sync();
  assert.deepEqual(listener.heard, ['welcome', 'ann: hello']);
  assert.equal(new blocks.MessageBatch([{ sender: ann.address, payload: 1 }]).first()?.payload, 1);

  const double: blocks.RequestHandler<number, number> = ({ payload }) => 2 * payload;
  const asker = await blocks.MessageDispatcher.join(one, 'rpc', double);
  const other = await blocks.MessageDispatcher.join(two, 'rpc', double);
  assert.equal(await asker.sendMessage(other.address, 2), 4);
  assert.deepEqual((await other.castMessage(3, { mode: 'all' })).values(), [6, 6]);

  const tree = await blocks.ReplicatedTree.open<number>(one, 'tree');
  await tree.put('/a/b', { n: 1 });
  assert.deepEqual([tree.children('/a'), tree.get('/a/b', 'n')], [['b'], 1]);

  const queue = await blocks.DistributedQueue.open<string>(one, 'jobs');
  await queue.addAll(['x', 'y']);
  const delivery: blocks.Delivery<string> | undefined = await queue.take();
  await delivery?.ack();
  assert.deepEqual([delivery?.item, await queue.remove()], ['x', 'y']);

  const registry = await blocks.DistributedReplicantManager.join<number>(one, 'services');
  await registry.add('web', 80);
  assert.deepEqual(
    [registry.lookupReplicants('web'), registry.isMasterReplica('web')],
    [[80], true],
  );
  await Promise.all([ann, bob, asker, other, tree, queue, registry].map((block) => block.close()));
}

assert.deepEqual(darx.decodeValue(darx.encodeValue(new Set([1n]))), new Set([1n]));
assert.ok(darx.decodeError(darx.encodeError(new TypeError('no'))) instanceof TypeError);
await embed(process.cwd());
for (const scenario of [useAgents, checkHistory, useBlocks]) {
  await testing.simulate({ agents: [Shop], servers: 3, seed: 1 }, scenario);
}
console.log('done');
