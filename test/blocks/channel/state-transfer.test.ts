import type { Readable, Writable } from 'node:stream';
import { Readable as Source } from 'node:stream';
import { buffer, json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import {
  Channel,
  ReceiverAdapter,
  type Message,
  type Receiver,
} from '../../../src/blocks/index.js';
import type { TestCluster } from '../../../src/testing/index.js';
import { failureOf, refused } from '../../support/failure.js';
import { gate, MiB, range, simulated } from '../support.js';

class History extends ReceiverAdapter {
  items: unknown[] = [];
  loads = 0;

  override receive({ payload }: Message) {
    this.items.push(payload);
  }

  override async getState(output: Writable) {
    output.write(JSON.stringify(this.items));
  }

  override async setState(input: Readable) {
    this.loads++;
    this.items = (await json(input)) as unknown[];
  }
}

/** Writes the first part of its state, and never the rest. */
class Stuck extends History {
  readonly asked = gate();

  override async getState(output: Writable) {
    await new Promise((resolve) => output.write(' '.repeat(MiB), resolve));
    this.asked.open();
    await gate().opened;
  }
}

async function join(cluster: TestCluster, id: string, receiver: Receiver, options = {}) {
  return Channel.join(await cluster.connect({ id }), 'room', receiver, options);
}

describe('state transfer', () => {
  it(
    'meets the later messages with no gap or overlap',
    simulated(async (cluster) => {
      const [first, second] = [new History(), new History()];
      const a = await join(cluster, 'a', first);
      const joining = cluster.sleep(50).then(() => join(cluster, 'b', second));
      for (const i of range(60)) await a.send(i, { oob: i % 3 === 0 });
      await (await joining).sync();
      expect([first.loads, second.loads, second.items]).to.eql([0, 1, range(60)]);
    }),
  );

  it(
    'starts again from another member if the provider dies halfway',
    simulated(async (cluster) => {
      const [provider, joiner] = [new Stuck(), new History()];
      await join(cluster, 'a', { setState() {}, getState: (output) => provider.getState(output) });
      const [survivor, stateless] = [new History(), await join(cluster, 'x', {})];
      const b = await join(cluster, 'b', {
        receive: (message) => survivor.receive(message),
        getState: (output) => survivor.getState(output),
      });
      await b.send('before');
      const joining = join(cluster, 'c', joiner);
      await provider.asked.opened;
      await b.send('during');
      await stateless.sync();
      await stateless.send('private', { to: stateless.members.at(-1)! });
      await cluster.crash('a');
      const c = await joining;
      await b.send('after');
      await c.sync();
      expect([joiner.loads, joiner.items]).to.eql([1, ['before', 'during', 'private', 'after']]);
    }),
  );

  it(
    'lets joiners agree among themselves if every provider dies',
    simulated(async (cluster) => {
      const [provider, first, second] = [new Stuck(), new History(), new History()];
      await join(cluster, 'a', provider);
      const talker = await join(cluster, 'x', {});
      const one = join(cluster, 'b', first);
      await provider.asked.opened;
      await talker.send(1);
      const two = join(cluster, 'c', second);
      await cluster.until(() => talker.members.length === 4);
      await cluster.crash('a');
      const joined = await Promise.all([one, two]);
      await talker.send(2);
      await Promise.all(joined.map((channel) => channel.sync()));
      expect([first.items, second.items]).to.eql([
        [1, 2],
        [1, 2],
      ]);
    }),
  );

  it(
    'streams a state that is larger than a message, while the window is full',
    simulated(
      async (cluster) => {
        const parts = range(17).map((i) => Buffer.alloc(MiB + i, i));
        let state: Buffer = Buffer.alloc(0);
        const asked = gate();
        const a = await join(cluster, 'a', {
          getState(output) {
            asked.open();
            return pipeline(Source.from(parts), output);
          },
        });
        const joining = join(cluster, 'b', {
          setState: async (input) => (state = await buffer(input)),
        });
        await asked.opened;
        for (let i = 0; i < 3; i++) await a.send(new Uint8Array(3 * MiB));
        await joining;
        expect(state.equals(Buffer.concat(parts))).to.equal(true);
      },
      { servers: 1, ephemeral: true },
    ),
  );

  it(
    'fails the join, and no other member, if getState or setState throws',
    simulated(async (cluster) => {
      let broken = true;
      const a = await join(cluster, 'a', {
        getState(output) {
          if (broken) throw Object.assign(new RangeError('no state'), { shelf: 4 });
          output.end('not JSON');
        },
      });
      const error = await failureOf(join(cluster, 'b', new History()));
      expect(error).to.be.instanceOf(RangeError).and.include({ message: 'no state', shelf: 4 });
      broken = false;
      expect(await failureOf(join(cluster, 'c', new History()))).to.be.instanceOf(SyntaxError);
      await cluster.until(() => a.view.id === 5);
      expect(a.members).to.eql([a.address]);
    }),
  );

  it(
    'gives up on a provider that is stuck',
    simulated(async (cluster) => {
      await join(cluster, 'a', new Stuck());
      const joining = join(cluster, 'b', new History(), { stateTimeoutMs: 2000 });
      await refused(joining, 'TIMEOUT', /stateTimeoutMs/);
    }),
  );
});
