import { expect } from 'chai';
import {
  Channel,
  ReceiverAdapter,
  type ChannelOptions,
  type Message,
  type MessageBatch,
  type Receiver,
} from '../../../src/blocks/index.js';
import type { TestCluster } from '../../../src/testing/index.js';
import { failureOf, refused } from '../../support/failure.js';
import { gate, MiB, range, recorder, simulated } from '../support.js';

async function join(cluster: TestCluster, id: string, receiver: Receiver, more?: ChannelOptions) {
  const options = { memberName: id, ...more };
  return Channel.join(await cluster.connect({ id }), 'room', receiver, options);
}

describe('Channel', () => {
  it(
    'gives all members one order of messages and views',
    simulated(async (cluster) => {
      const [first, second, third] = [recorder(), recorder(), recorder()];
      const a = await join(cluster, 'a', first);
      expect(first.log).to.eql(['view a']);
      const b = await join(cluster, 'b', second);
      const talk = async (channel: Channel) => {
        for (const i of range(30)) await channel.send(i);
      };
      const talking = Promise.all([talk(a), talk(b)]);
      await cluster.sleep(30);
      const c = await join(cluster, 'c', third);
      await talking;
      await Promise.all([a, b, c].map((channel) => channel.sync()));

      expect(first.log.slice(0, 4)).to.eql(['view a', 'block', 'view a,b', 'unblock']);
      expect(first.log.slice(4)).to.eql(second.log.slice(1));
      const later = first.log.slice(first.log.indexOf('view a,b,c') + 2);
      expect(later.length).to.be.within(1, 59);
      expect(third.log).to.eql(['view a,b,c', ...later]);
      expect(first.log.filter((line) => line.startsWith('b:'))).to.eql(
        range(30).map((i) => `b: ${i}`),
      );
      expect(c.view).to.deep.include({ id: 3, coordinator: a.address, joined: [c.address] });
    }),
  );

  it(
    'delivers a unicast to one member, and its own multicast before send resolves',
    simulated(async (cluster) => {
      const [atA, atB] = [[], []] as [Message[], Message[]];
      const a = await join(cluster, 'a', { receive: (message) => atA.push(message) });
      const b = await join(cluster, 'b', { receive: (message) => atB.push(message) });
      await a.send('psst', { to: b.address, headers: { trace: 7 } });
      await a.send(undefined);
      expect(atA).to.eql([{ sender: a.address, payload: undefined }]);
      await b.sync();
      const unicast = { sender: a.address, destination: b.address, payload: 'psst' };
      expect(atB).to.eql([{ ...unicast, headers: { trace: 7 } }, ...atA]);

      await b.close();
      const [lost] = await Promise.all([failureOf(a.send(1, { to: b.address })), a.send(2)]);
      expect(lost).to.include({ code: 'UNAVAILABLE', outcome: 'not-handled' });
      await refused(a.send(1, { to: undefined }), 'INVALID_ARGUMENT');
      await refused(a.send(new Uint8Array(9 * MiB)), 'TOO_LARGE');
      await refused(a.send(Symbol()), 'NOT_REPLICABLE');
      await refused(b.send(1), 'CLOSED');
    }),
  );

  it(
    'batches what arrives together, and lets an out-of-band message overtake',
    simulated(async (cluster) => {
      const busy = gate();
      const batches: MessageBatch[] = [];
      const receiveBatch = (batch: MessageBatch) => batches.push(batch) === 1 && busy.opened;
      const a = await join(cluster, 'a', { receiveBatch });
      await Promise.all([a.send(1), a.send(2)]);
      await a.send(3);
      await a.send(4);
      await a.send(5, { to: a.address });
      await a.send('urgent', { oob: true });
      busy.open();
      await a.sync();
      const payloads = batches.map((batch) => batch.map(({ payload }) => payload));
      expect(payloads).to.eql([[1, 2], ['urgent'], [3, 4], [5]]);
      expect(batches[0]).to.include({ sender: a.address, clusterName: 'room', multicast: true });
      expect(batches[1]).to.include({ mode: 'oob' });
      expect(batches[3]).to.include({ destination: a.address, multicast: false });
    }),
  );

  it(
    'goes on after a receiver throws',
    simulated(async (cluster) => {
      const [seen, errors] = [[], []] as [unknown[], unknown[]];
      class Picky extends ReceiverAdapter {
        override receive({ payload }: Message) {
          if (payload === 1) throw new Error('not that one');
          seen.push(payload);
        }
      }
      const a = await join(cluster, 'a', new Picky(), { onError: (error) => errors.push(error) });
      await Promise.all(range(3).map((i) => a.send(i)));
      expect([seen, errors.length]).to.eql([[0, 2], 1]);
    }),
  );

  it(
    'tells a paused member that it was excluded, and lets it join again',
    simulated(async (cluster) => {
      const seen = recorder();
      const a = await join(cluster, 'a', {});
      const b = await join(cluster, 'b', seen);
      const [heard, before] = [[] as string[], b.address];
      b.addListener({
        connected: () => heard.push('connected'),
        disconnected: (error) => heard.push(`disconnected ${error?.code}`),
        closed: () => heard.push('closed'),
      });
      await cluster.pause('b');
      await cluster.until(() => !a.members.includes(before) && a.view.id > 2);
      await a.send('behind its back');
      await cluster.resume('b');
      await cluster.until(() => !b.connected);
      await refused(b.send(1), 'UNAVAILABLE', /connect\(\)/);

      await Promise.all([b.connect(), b.connect()]);
      expect(b.address).not.to.equal(before);
      await b.send('back');
      expect(seen.log.filter((line) => line.includes(':'))).to.eql(['b: back']);
      await Promise.all([b.disconnect(), b.connect()]);
      await b.close();
      await refused(b.connect(), 'CLOSED');
      const cycle = ['connected', 'disconnected undefined'];
      expect(heard).to.eql(['disconnected UNAVAILABLE', ...cycle, ...cycle, 'closed']);
    }),
  );

  it(
    'sends what is queued before it leaves',
    simulated(async (cluster) => {
      const seen = recorder();
      const a = await join(cluster, 'a', seen);
      const b = await join(cluster, 'b', {});
      await Promise.all([b.send('bye'), b.close()]);
      await a.sync();
      expect(seen.log.slice(-4)).to.eql(['b: bye', 'block', 'view a', 'unblock']);
    }),
  );

  describe('flow control', () => {
    const big = new Uint8Array(MiB / 2);
    const single = { servers: 1, ephemeral: true };

    it(
      'holds senders for a slow member, which stays in the view and misses nothing',
      simulated(async (cluster) => {
        const stuck = gate();
        let [sent, received] = [0, 0];
        const a = await join(cluster, 'a', {});
        const b = await join(cluster, 'b', { receive: () => stuck.opened.then(() => received++) });
        const flood = (async () => {
          for (; sent < 40; sent++) await a.send(big);
        })();
        await cluster.sleep(30_000);
        expect([sent, a.members.length]).to.eql([8, 2]);

        const stop = new AbortController();
        const withdrawn = failureOf(a.send('never', { signal: stop.signal }));
        stop.abort();
        expect(await withdrawn).to.include({ code: 'ABORTED' });
        stuck.open();
        await flood;
        await b.sync();
        expect(received).to.equal(40);
      }, single),
    );

    it(
      'bounds what a sender queues, and goes on once the slow member is gone',
      simulated(async (cluster) => {
        const a = await join(cluster, 'a', {});
        const b = await join(cluster, 'b', { receive: () => gate().opened });
        await a.send(new Uint8Array(4 * MiB));
        const stop = new AbortController();
        const options = { signal: stop.signal };
        const held = range(16).map(() => failureOf(a.send(new Uint8Array(4 * MiB), options)));
        await refused(a.send(1), 'LIMIT_EXCEEDED', /Await each send/);
        stop.abort();
        await Promise.all(held);
        await Promise.all([a.send(1), cluster.sleep(1000).then(() => b.close())]);
      }, single),
    );

    it(
      'does not deadlock when the slowest receivers await sends of their own',
      simulated(async (cluster) => {
        let echoes = 0;
        const echoer = async (id: string) => {
          const channel: Channel = await join(cluster, id, {
            async receive({ payload }) {
              if (payload === 'echo') return;
              await cluster.sleep(200);
              await channel.send('echo');
              await channel.send('echo');
            },
          });
        };
        const a = await join(cluster, 'a', { receive: (m) => m.payload === 'echo' && echoes++ });
        await echoer('b');
        await echoer('c');
        for (let i = 0; i < 20; i++) await a.send(big);
        await cluster.until(() => echoes === 80);
      }, single),
    );
  });
});
