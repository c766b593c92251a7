import { expect } from 'chai';
import { PassiveReplicationStrategy, ReplicationStrategy, TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { refused } from '../../support/failure.js';

class Counter extends TaskShell {
  state = { count: 0 };
  add() {
    return ++this.state.count;
  }
}

const spreaders = new Set();

/** Owes nothing to the built-in kinds. */
class Handmade extends ReplicationStrategy {
  type = 'passive';
  form = 'changes';
  pessimism = 1;
  deliverAsyncMessage(message) {
    spreaders.add(this.info.server);
    for (const info of this.replicants) this.handleOf(info).deliver(message, 'changes');
  }
  safeIndex(voters) {
    return Math.min(...voters.map(({ acknowledged }) => acknowledged));
  }
  canRecoverFrom(fenced) {
    return fenced.length > 0;
  }
}

let faulty = false;
class Faulty extends PassiveReplicationStrategy {
  safeIndex(voters) {
    if (faulty) throw new Error('out of order');
    return super.safeIndex(voters);
  }
}

const story = (title, scenario, options = {}) =>
  it(title, () => simulate({ agents: [Counter, Handmade, Faulty], ...options }, scenario));

describe('a subclass of a strategy', () => {
  story('owns the fan-out on whichever server leads', async (cluster) => {
    spreaders.clear();
    const counter = await cluster.client.startTask(Counter, 'c', { strategy: new Handmade() });
    const first = await cluster.crashLeaderOf(counter);
    expect(await counter.call.add()).to.equal(1);
    expect([...spreaders]).to.eql([first, await cluster.leaderOf(counter)]);
  });

  story('can be switched to by its name, and away from', async ({ client }) => {
    const counter = await client.startTask(Counter, 'c');
    const subclasses = async () => (await counter.status()).replicants.map((one) => one.subclass);
    await counter.switchReplicationStrategy({ type: 'passive', subclass: 'Handmade' });
    expect(await subclasses()).to.eql(Array(3).fill('Handmade'));
    await counter.switchReplicationStrategy('passive');
    expect(await subclasses()).to.eql(Array(3).fill(undefined));
  });

  story(
    'is refused while a server lacks it',
    async ({ client }) => {
      const strategy = new Handmade();
      const why = /Handmade is not on s3/;
      await refused(client.startTask(Counter, 'c', { strategy }), 'UNKNOWN_TYPE', why);
      const counter = await client.startTask(Counter, 'c');
      await refused(counter.switchReplicationStrategy(strategy), 'UNKNOWN_TYPE', why);
      expect(await counter.call.add()).to.equal(1);
    },
    { servers: [{}, {}, { agents: [Counter] }] },
  );

  story('need not be on the servers if it overrides nothing', async ({ client }) => {
    class Lazy extends PassiveReplicationStrategy {
      name = 'lazy';
      constructor() {
        super({ updateEveryMs: 500 });
      }
      describe() {}
    }
    const counter = await client.startTask(Counter, 'c', { strategy: new Lazy() });
    expect((await counter.status()).replicants[1]).to.include({ updateEveryMs: 500 });
  });

  story('is refused with arguments that the servers would not get', async ({ client }) => {
    class Some extends Handmade {
      constructor(needed = 1) {
        super();
        this.needed = needed;
      }
    }
    const start = client.startTask(Counter, 'c', { strategy: new Some(2) });
    await refused(start, 'INVALID_ARGUMENT', /field "needed"/);
  });

  story('keeps a server that has lost the class from leading', async (cluster) => {
    const counter = await cluster.client.startTask(Counter, 'c', { strategy: new Handmade() });
    for (const server of cluster.servers) await cluster.crash(server);
    for (const server of cluster.servers) await cluster.restart(server, { agents: [Counter] });
    await refused(counter.call.add(), 'UNAVAILABLE', /no code for the strategy Handmade/);
    await cluster.restart('s2', { agents: [Counter, Handmade] });
    expect(await counter.call.add()).to.equal(1);
  });

  story('holds its agent up if it throws, and ends no server', async (cluster) => {
    const counter = await cluster.client.startTask(Counter, 'c', { strategy: new Faulty() });
    faulty = true;
    await refused(counter.call.add(), 'UNAVAILABLE', /its strategy threw: out of order/);
    faulty = false;
    await cluster.crashLeaderOf(counter);
    expect(await counter.call.add()).to.equal(2);
  });
});
