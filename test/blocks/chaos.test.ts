// Each block under chaos, against a plain model. BLOCKS_SEEDS=300 runs more seeds.
import { json } from 'node:stream/consumers';
import { expect } from 'chai';
import {
  Channel,
  DistributedQueue,
  DistributedReplicantManager,
  MessageDispatcher,
  ReplicatedTree,
  type BlockOptions,
} from '../../src/blocks/index.js';
import { DarxError, type DarxClient } from '../../src/index.js';
import { checkLinearizable, type Operation, type TestCluster } from '../../src/testing/index.js';
import { range, simulated } from './support.js';

const seeds = Number(process.env.BLOCKS_SEEDS ?? 2);
const STORM_MS = 15_000;
const MEMBERS = ['m0', 'm1', 'm2', 'm3'];

interface Storm<Member> {
  /** Those that were not crashed. */
  live: Member[];
  all: Member[];
}

/** What a member may be told while servers fall or are out of reach, or once it is crashed. */
function tolerate(error: unknown): undefined {
  const codes = ['UNAVAILABLE', 'TIMEOUT', 'POISON_MESSAGE', 'CLOSED'];
  if (error instanceof DarxError && codes.includes(error.code)) return undefined;
  throw error;
}

/**
 * Opens four members and has each take step after step through a storm, in which the first is crashed.
 * Their failure timeout is short enough for the storm to get some of them excluded.
 */
async function storm<Member>(
  cluster: TestCluster,
  open: (darx: DarxClient, options: BlockOptions, index: number) => Promise<Member>,
  step: (member: Member, label: string, index: number) => Promise<unknown>,
): Promise<Storm<Member>> {
  const strategy = (['passive', 'active', 'quorum'] as const)[cluster.seed % 3];
  const errors: unknown[] = [];
  const onError = (error: unknown) => errors.push(error);
  const all: Member[] = [];
  for (const [index, id] of MEMBERS.entries()) {
    const options = { memberName: id, failureTimeoutMs: 2000, strategy, onError };
    all.push(await open(await cluster.connect({ id }), options, index));
  }
  let over = false;
  const loops = all.map(async (member, index) => {
    const id = MEMBERS[index]!;
    for (let n = 0; !over && cluster.stateOf(id) !== 'down'; n++) {
      if (cluster.stateOf(id) === 'running')
        await step(member, `${id}.${n}`, index).catch(tolerate);
      await cluster.sleep(cluster.random() * 400);
    }
  });
  cluster.chaos();
  const crashAtMs = cluster.random() * STORM_MS;
  await cluster.sleep(crashAtMs);
  await cluster.crash('m0');
  await cluster.sleep(STORM_MS - crashAtMs);
  await cluster.heal();
  over = true;
  await Promise.all(loops.slice(1));
  await cluster.sleep(15_000);
  expect(errors).to.eql([]);
  return { live: all.slice(1), all };
}

/** Notes an operation for the checker. One that fails or never ends may or may not have happened. */
function historian<Input, Output>() {
  const history: Operation<Input, Output>[] = [];
  let time = 0;
  const record = async (input: Input, run: () => Promise<Output>): Promise<void> => {
    const operation: Operation<Input, Output> = { input, start: time++ };
    history.push(operation);
    const output = await run();
    Object.assign(operation, { output, end: time++ });
  };
  return { history, record };
}

function pick<T>(cluster: TestCluster, choices: readonly T[]): T {
  return choices[Math.floor(cluster.random() * choices.length)]!;
}

describe('blocks under chaos', function () {
  this.timeout(60_000 + seeds * 10_000);
  const chaotic = (scenario: (cluster: TestCluster) => Promise<void>) =>
    simulated(scenario, { seeds, servers: 4, varyLimits: true, latencyMs: undefined });

  it(
    'keeps a tree linearizable, and its copies and listeners alike',
    chaotic(async (cluster) => {
      type Input = { op: 'put' | 'remove' | 'read'; path: string; value?: string };
      type Nodes = Record<string, string | null>;
      const paths = ['/a', '/a/x', '/a/y', '/b', '/b/x'];
      const { history, record } = historian<Input, unknown>();
      const logs = MEMBERS.map((): string[] => []);
      const read = (tree: ReplicatedTree) =>
        paths.map((path) => (tree.exists(path) ? (tree.get(path, 'k') ?? null) : '-')).join();

      const { live } = await storm(
        cluster,
        async (darx, options, index) => {
          const tree = await ReplicatedTree.open(darx, 'tree', options);
          const note = (what: string) => (path: string) =>
            logs[index]!.push(`${what}${path} ${read(tree)}`);
          tree.addListener({
            nodeAdded: note('+'),
            nodeModified: note('~'),
            nodeRemoved: note('-'),
          });
          return tree;
        },
        (tree, value) => {
          const op = pick(cluster, ['put', 'put', 'remove', 'read'] as const);
          const path = pick(cluster, paths);
          return record({ op, path, value }, () => {
            if (op === 'put') return tree.put(path, 'k', value);
            return op === 'remove' ? tree.remove(path) : tree.sync().then(() => read(tree));
          });
        },
      );
      for (const tree of live) {
        await record({ op: 'read', path: '/' }, () => tree.sync().then(() => read(tree)));
        expect(tree.members).to.have.members(live.map(({ address }) => address));
      }

      const step = (
        nodes: Nodes,
        { op, path, value }: Input,
        output: unknown,
      ): [boolean, Nodes] => {
        const gives = (result: unknown) => output === undefined || output === result;
        if (op === 'read')
          return [gives(paths.map((p) => (p in nodes ? nodes[p] : '-')).join()), nodes];
        if (op === 'put') return [true, { [path.slice(0, 2)]: null, ...nodes, [path]: value! }];
        const kept = Object.entries(nodes).filter(([other]) => !other.startsWith(path));
        return [gives(path in nodes), Object.fromEntries(kept)];
      };
      expect(checkLinearizable({ init: (): Nodes => ({}), step }, history).ok).to.equal(true);
      for (const log of logs) expect(log).to.eql(logs[1]!.slice(0, log.length));
      expect(logs[2]).to.eql(logs[1]).and.to.eql(logs[3]);
    }),
  );

  it(
    'keeps a queue linearizable, with waits that time out',
    chaotic(async (cluster) => {
      type Input = { op: 'add' | 'addAtHead' | 'remove'; item?: string };
      const { history, record } = historian<Input, string | null | void>();
      const remove = (queue: DistributedQueue<string>, timeoutMs: number) =>
        record({ op: 'remove' }, async () => (await queue.remove({ timeoutMs })) ?? null);
      const { live } = await storm(
        cluster,
        (darx, options) => DistributedQueue.open<string>(darx, 'queue', options),
        (queue, item) => {
          const op = pick(cluster, ['add', 'addAtHead', 'remove', 'remove', 'remove'] as const);
          if (op === 'remove') return remove(queue, pick(cluster, [0, 5, 300]));
          return record({ op, item }, () => queue[op](item));
        },
      );
      for (const queue of live) await queue.sync();
      for (const queue of live) expect(queue.contents()).to.eql(live[0]!.contents());
      for (let left = live[0]!.size; left >= 0; left--) await remove(live[0]!, 0);

      const step = (items: string[], { op, item }: Input, output: unknown): [boolean, string[]] => {
        if (op !== 'remove') return [true, op === 'add' ? [...items, item!] : [item!, ...items]];
        return [output === undefined || output === (items[0] ?? null), items.slice(1)];
      };
      expect(checkLinearizable({ init: (): string[] => [], step }, history).ok).to.equal(true);
    }),
  );

  it(
    'has each item of a queue acknowledged once, though consumers die and are excluded',
    chaotic(async (cluster) => {
      const [added, acknowledged] = [[], []] as [string[], string[]];
      const unsure = new Set<string>();
      const work = async (queue: DistributedQueue<string>) => {
        const job = await queue.take({ timeoutMs: 200 });
        if (!job) return;
        await cluster.sleep(cluster.random() * 300);
        if (cluster.random() < 0.1) return job.release();
        const id = `${job.item}/${job.attempt}`;
        unsure.add(id);
        try {
          await job.ack();
          acknowledged.push(job.item);
        } catch (error) {
          if ((error as DarxError).code !== 'CONFLICT') throw error;
        }
        unsure.delete(id);
      };
      const { live } = await storm(
        cluster,
        (darx, options) => DistributedQueue.open<string>(darx, 'queue', options),
        (queue, item) =>
          cluster.random() < 0.5 ? queue.add(item).then(() => added.push(item)) : work(queue),
      );
      const queue = live[0]!;
      await queue.sync();
      while (queue.size > 0) await work(queue);

      expect(queue.unacknowledged).to.equal(0);
      expect(new Set(acknowledged).size).to.equal(acknowledged.length);
      const perhaps = [...unsure].map((id) => id.split('/')[0]);
      expect([...acknowledged, ...perhaps]).to.include.members(added);
    }),
  );

  it(
    'keeps a registry true to its live nodes, with one master to a token',
    chaotic(async (cluster) => {
      const keys = ['x', 'y'];
      const wanted = MEMBERS.map(() => new Map<string, string>());
      const lists = new Map<string, string>();
      const masters: { key: string; viewId: number; token: number; node: string }[] = [];
      const { live } = await storm(
        cluster,
        async (darx, options) => {
          const registry = await DistributedReplicantManager.join(darx, 'registry', options);
          for (const key of keys) {
            registry.addListener(key, ({ nodes, viewId }) => {
              const id = `${key} ${viewId}`;
              expect(nodes.join()).to.equal(lists.get(id) ?? nodes.join());
              lists.set(id, nodes.join());
              const token = registry.fencingToken(key);
              if (token) masters.push({ key, viewId: viewId!, token, node: registry.address });
            });
          }
          return registry;
        },
        (registry, value, index) => {
          const key = pick(cluster, keys);
          if (cluster.random() < 0.3) {
            return registry.remove(key).then(() => wanted[index]!.delete(key));
          }
          return registry.add(key, value).then(() => wanted[index]!.set(key, value));
        },
      );

      for (const registry of live) await registry.sync();
      for (const key of keys) {
        const model = wanted.slice(1).flatMap((entries) => entries.get(key) ?? []);
        for (const registry of live) {
          expect(registry.lookupReplicants(key)).to.have.members(model);
          expect(registry.lookupReplicants(key)).to.eql(live[0]!.lookupReplicants(key));
        }
        const now = live.filter((registry) => registry.isMasterReplica(key));
        expect(now).to.have.length(Math.min(1, model.length));
        const reigns = masters.filter((one) => one.key === key).sort((a, b) => a.viewId - b.viewId);
        for (const [i, { token, node }] of reigns.slice(1).entries()) {
          expect(token).to.be.at.least(reigns[i]!.token + Number(node !== reigns[i]!.node));
        }
      }
    }),
  );

  it(
    'gives every stay in a channel an unbroken part of one stream, and the state before it',
    chaotic(async (cluster) => {
      /** What one member received under one address. */
      const stays: string[][] = [];
      const states = MEMBERS.map(() => ({ messages: [] as string[] }));
      const [sent, reference] = [[], []] as [string[], string[]];
      const witness = await Channel.join<string>(
        cluster.client,
        'channel',
        {
          receive: ({ payload }) => reference.push(payload),
          viewAccepted: ({ id, members }) => reference.push(`view ${id} ${members}`),
          getState: (output) => output.write(JSON.stringify(reference.filter(isMessage))),
        },
        { failureTimeoutMs: 600_000 },
      );
      function isMessage(line: string) {
        return !line.startsWith('view');
      }
      const { live } = await storm(
        cluster,
        (darx, options, index) => {
          const state = states[index]!;
          let stay: string[] = [];
          return Channel.join<string>(
            darx,
            'channel',
            {
              async receive({ payload }) {
                stay.push(payload);
                state.messages.push(payload);
                if (cluster.random() < 0.1) await cluster.sleep(100);
              },
              viewAccepted: ({ id, members }) => stay.push(`view ${id} ${members}`),
              getState: (output) => output.write(JSON.stringify(state.messages)),
              async setState(input) {
                state.messages = (await json(input)) as string[];
                stays.push((stay = []));
              },
            },
            { ...options, rejoin: true },
          ).then((channel) => {
            channel.addListener({ disconnected: () => (stay = []) });
            return channel;
          });
        },
        async (channel, payload) => {
          if (cluster.random() < 0.03) await channel.disconnect().then(() => channel.connect());
          await channel.send(payload);
          sent.push(payload);
        },
      );
      for (const channel of live) await channel.connect();
      for (const channel of [witness, ...live]) await channel.sync();

      const messages = reference.filter(isMessage);
      expect(messages).to.include.members(sent);
      expect(new Set(messages).size).to.equal(messages.length);
      for (const id of MEMBERS) {
        const own = messages.filter((one) => one.startsWith(id)).map((one) => Number(one.slice(3)));
        expect(own).to.eql(own.toSorted((a, b) => a - b));
      }
      for (const stay of stays.filter((lines) => lines.length > 0)) {
        const start = reference.indexOf(stay[0]!);
        expect(stay).to.eql(reference.slice(start, start + stay.length));
      }
      for (const state of states.slice(1)) expect(state.messages).to.eql(messages);
      expect(witness.members).to.have.members([witness, ...live].map(({ address }) => address));
    }),
  );

  it(
    'runs a request at most once on each member, and ends each wait with true answers',
    chaotic(async (cluster) => {
      const handled = new Set<string>();
      const repeated: string[] = [];
      const ask = async (dispatcher: MessageDispatcher<string, string>, request: string) => {
        const mode = pick(cluster, ['first', 'majority', 'all'] as const);
        const list = await dispatcher.castMessage(request, { mode, timeoutMs: Infinity });
        for (const response of list) {
          if (response.status !== 'value') continue;
          expect(response.value).to.equal(`${request} at ${response.member.slice(0, 2)}`);
        }
        const needed = { first: 1, majority: Math.floor(list.size / 2) + 1, all: list.size }[mode];
        if (list.values().length < needed) expect(list.membersWith('silent')).to.eql([]);
        expect(list.membersWith('error')).to.eql([]);
      };
      const { live } = await storm(
        cluster,
        (darx, options) =>
          MessageDispatcher.join<string, string>(
            darx,
            'dispatcher',
            async ({ payload }) => {
              const answer = `${payload} at ${options.memberName}`;
              if (handled.has(answer)) repeated.push(answer);
              handled.add(answer);
              await cluster.sleep(cluster.random() * 50);
              return answer;
            },
            options,
          ),
        ask,
      );
      expect(repeated).to.eql([]);
      const last = await live[0]!.castMessage('last');
      expect(last.values()).to.have.members(range(3).map((i) => `last at m${i + 1}`));
      expect(last.size).to.equal(3);
    }),
  );
});
