import { expect } from 'chai';
import {
  MessageDispatcher,
  type DispatcherOptions,
  type RequestHandler,
  type ResponseList,
} from '../../../src/blocks/index.js';
import type { TestCluster } from '../../../src/testing/index.js';
import { failureOf, refused } from '../../support/failure.js';
import { gate, MiB, range, simulated } from '../support.js';

type Handler = RequestHandler<unknown, unknown>;

async function join(cluster: TestCluster, id: string, handler?: Handler, more?: DispatcherOptions) {
  const options = { memberName: id, ...more };
  return MessageDispatcher.join(await cluster.connect({ id }), 'workers', handler, options);
}

/** Three members that answer with their names, after one, two and three seconds. */
async function trio(cluster: TestCluster) {
  const asked: string[] = [];
  const member = (id: string, ms: number) =>
    join(cluster, id, async ({ payload }) => {
      asked.push(id);
      await cluster.sleep(ms);
      if (payload === `fail ${id}`) throw Object.assign(new TypeError('refused'), { by: id });
      return id;
    });
  return {
    a: await member('a', 1000),
    b: await member('b', 2000),
    c: await member('c', 3000),
    asked,
  };
}

const statuses = (list: ResponseList<unknown>) => [...list].map(({ status }) => status);

describe('MessageDispatcher', () => {
  it(
    'waits for the first, a majority, all or none',
    simulated(async (cluster) => {
      const { a, asked } = await trio(cluster);
      expect((await a.castMessage(1)).values()).to.eql(['a', 'b', 'c']);
      expect((await a.castMessage(1, { mode: 'majority' })).values()).to.eql(['a', 'b']);
      const first = await a.castMessage(1, { mode: 'first' });
      expect((await a.castMessage(1, { mode: 'none' })).size).to.equal(0);
      await cluster.sleep(5000);
      expect([statuses(first), asked.length]).to.eql([['value', 'silent', 'silent'], 12]);
    }),
  );

  it(
    'asks only those that it is told to',
    simulated(async (cluster) => {
      const { a, b, c, asked } = await trio(cluster);
      const list = await a.castMessage(1, { to: [c.address, 'gone#0', b.address, c.address] });
      expect([list.values(), list.membersWith('suspected')]).to.eql([['c', 'b'], ['gone#0']]);
      expect((await a.castMessage(1, { exclude: [b.address] })).values()).to.eql(['a', 'c']);
      expect((await a.castMessage(1, { to: [] })).size).to.equal(0);
      expect(asked.sort()).to.eql(['a', 'b', 'c', 'c']);
    }),
  );

  it(
    'reports values, errors, silence and what the filter turned down',
    simulated(async (cluster) => {
      const { a, b } = await trio(cluster);
      const list = await a.castMessage('fail b', { timeoutMs: 2500 });
      expect(statuses(list)).to.eql(['value', 'error', 'silent']);
      expect(list.get(b.address)).to.have.nested.property('error.by', 'b');
      const filtered = await a.castMessage('fail a', {
        mode: 'first',
        filter: ({ status }) => status === 'value',
      });
      expect(statuses(filtered)).to.eql(['filtered', 'value', 'silent']);
    }),
  );

  it(
    'stops waiting for a member that dies in mid-request',
    simulated(async (cluster) => {
      const { a, c, asked } = await trio(cluster);
      const cast = a.castMessage(1, { timeoutMs: Infinity });
      const sent = failureOf(a.sendMessage(c.address, 1, { timeoutMs: Infinity }));
      await cluster.until(() => asked.length === 4);
      await cluster.crash('c');
      await join(cluster, 'latecomer', () => gate().opened);
      expect(statuses(await cast)).to.eql(['value', 'value', 'suspected']);
      expect(await sent).to.include({ code: 'UNAVAILABLE' });
    }),
  );

  it(
    'gives the value or the error of one member',
    simulated(async (cluster) => {
      const { a, b } = await trio(cluster);
      expect(await a.sendMessage(b.address, 1)).to.equal('b');
      expect(await failureOf(a.sendMessage(b.address, 'fail b'))).to.be.instanceOf(TypeError);
      await refused(a.sendMessage(b.address, 1, { timeoutMs: 100 }), 'TIMEOUT');
      const odd = await join(cluster, 'd', ({ payload }) => payload || new Uint8Array(9 * MiB));
      await refused(a.sendMessage(odd.address, 0), 'TOO_LARGE');
      await refused(a.sendMessage((await join(cluster, 'e')).address, 1), 'UNSUPPORTED');
    }),
  );

  it(
    'ends a wait that is aborted or closed',
    simulated(async (cluster) => {
      const { a } = await trio(cluster);
      const stop = new AbortController();
      cluster.clock.after(100, () => stop.abort());
      await refused(a.castMessage(1, { signal: stop.signal }), 'ABORTED');
      await refused(a.castMessage(1, { mode: 'most' as never }), 'INVALID_ARGUMENT');
      await Promise.all([refused(a.castMessage(1), 'CLOSED'), a.close()]);
      await refused(a.castMessage(1), 'CLOSED');
    }),
  );

  it(
    'lets a handler make requests, even of its own member',
    simulated(async (cluster) => {
      const a: MessageDispatcher = await join(cluster, 'a', async ({ payload, headers }) => {
        if (payload === 0) return headers?.base;
        return 1 + Number(await a.sendMessage(a.address, Number(payload) - 1, { headers }));
      });
      expect(await a.sendMessage(a.address, 3, { headers: { base: 10 } })).to.equal(13);
    }),
  );

  it(
    'starts requests in order, and no more at a time than it may',
    simulated(async (cluster) => {
      const started: unknown[] = [];
      let [running, most] = [0, 0];
      const handler: Handler = async ({ payload }) => {
        started.push(payload);
        most = Math.max(most, ++running);
        await cluster.sleep(50);
        running--;
        return payload;
      };
      const a = await join(cluster, 'a', handler, { concurrency: 3 });
      const replies = await Promise.all(range(20).map((i) => a.sendMessage(a.address, i)));
      expect([replies, started, most]).to.eql([range(20), range(20), 3]);
    }),
  );

  it(
    'delivers responses that were made during a long outage',
    simulated(async (cluster) => {
      const { a, asked } = await trio(cluster);
      const cast = a.castMessage(1, { timeoutMs: Infinity });
      await cluster.until(() => asked.length === 3);
      await Promise.all(cluster.servers.map((id) => cluster.crash(id)));
      await cluster.sleep(40_000);
      await cluster.heal();
      expect((await cast).values()).to.eql(['a', 'b', 'c']);
    }),
  );

  it(
    'connects again while every slot is taken',
    simulated(async (cluster) => {
      const a = await join(cluster, 'a', () => gate().opened, { concurrency: 1 });
      for (const i of range(2)) await a.castMessage(i, { mode: 'none' });
      await cluster.sleep(100);
      await a.channel.disconnect();
      await a.channel.connect();
      expect(a.members).to.eql([a.address]);
    }),
  );

  it(
    'joins again by itself after an exclusion',
    simulated(async (cluster) => {
      const { a, c } = await trio(cluster);
      await a.channel.sync();
      await cluster.pause('c');
      await cluster.until(() => a.members.length === 2);
      await cluster.resume('c');
      await cluster.until(() => a.members.length === 3);
      expect(await a.sendMessage(c.address, 1)).to.equal('c');
    }),
  );
});
