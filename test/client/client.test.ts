import { createServer } from 'node:net';
import { expect } from 'chai';
import { connect, TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { refused } from '../support/failure.js';

let starts;

class List extends TaskShell {
  state = { items: [] };
  onStart() {
    starts++;
  }
  add(item) {
    return this.state.items.push(item);
  }
  items() {
    return this.state.items;
  }
}

class Other extends TaskShell {}

const story = (title, scenario, options = {}) =>
  it(title, () =>
    simulate({ agents: [List, Other], seeds: 3, ...options }, async (cluster) =>
      scenario(await cluster.client.startTask(List, 'list'), cluster),
    ),
  );

describe('a client', () => {
  it('lists more agents than one answer holds, by name', () =>
    simulate({ agents: [Other], servers: 1, seed: 1 }, async ({ client }) => {
      const names = Array.from({ length: 300 }, (_, i) => `agent-${i}`);
      await Promise.all(names.map((name) => client.startTask(Other, name)));
      expect((await client.listTasks()).map(({ name }) => name)).to.deep.equal(names.sort());
    }));

  story('answers a retried call from the reply cache after a takeover', async (list, cluster) => {
    const trap = await cluster.crashAt('before-reply', { task: list });
    expect(await list.call.add('once')).to.equal(1);
    await trap.sprung;
    expect(await list.call.items()).to.deep.equal(['once']);
  });

  story('makes one agent of racing starts', async (_, cluster) => {
    starts = 0;
    const clients = await Promise.all([1, 2, 3, 4].map(() => cluster.connect()));
    const tasks = await Promise.all(clients.map((client) => client.startTask(List, 'raced')));
    const lengths = await Promise.all(tasks.map((task) => task.call.add(0)));
    expect(lengths.sort()).to.deep.equal([1, 2, 3, 4]);
    expect(starts).to.equal(1);
  });

  story('spreads leaders over the servers', async (_, { client }) => {
    await Promise.all(Array.from({ length: 29 }, (_, i) => client.startTask(List, `list ${i}`)));
    for (const { leaders } of await client.servers()) expect(leaders).to.be.within(7, 13);
  });

  story('takes any Unicode text of up to 255 bytes as a name', async (_, { client }) => {
    for (const name of ['a/b/../c', '__proto__', '\0\u001b[2J', '语'.repeat(85)]) {
      await (await client.startTask(List, name)).call.add(name);
      expect(await client.findTask(name).call.items()).to.deep.equal([name]);
    }
    for (const name of ['', 'x'.repeat(256), '\ud800', 7]) {
      await refused(client.startTask(List, name), 'INVALID_ARGUMENT');
    }
  });

  story('names the nearest agent, type and option', async (_, { client }) => {
    const error = await refused(client.findTask('lits').call.add(1), 'UNKNOWN_AGENT', /"list"/);
    expect(error.outcome).to.equal('not-handled');
    await refused(client.startTask('list', 'x'), 'UNKNOWN_TYPE', /mean "List"/);
    await refused(client.startTask(List, 'x', { replica: 2 }), 'INVALID_ARGUMENT', /"replicas"/);
    await refused(client.startTask(List, 'x', { strategy: 'fast' }), 'INVALID_ARGUMENT');
    await refused(client.startTask(List, 'x', { replicas: 2, minInSync: 3 }), 'INVALID_ARGUMENT');
    await refused(client.startTask(Other, 'list'), 'CONFLICT', /is a List/);
  });

  story(
    'refuses a bad message, and sends the ones around it',
    async (list) => {
      let deep = [];
      for (let i = 0; i < 1000; i++) deep = [deep];
      await Promise.all([
        list.send.add(1),
        refused(list.call.add(new Uint8Array(16 * 1024 * 1024 + 1)), 'TOO_LARGE'),
        refused(list.call.add(deep), 'TOO_DEEP'),
        refused(list.send.add({ when: Promise.resolve() }), 'NOT_REPLICABLE', /when/),
        list.send.add(JSON.parse('{"__proto__": 2}')),
      ]);
      const items = await list.call.items();
      expect(JSON.stringify(items)).to.equal('[1,{"__proto__":2}]');
    },
    { seeds: 1 },
  );

  story(
    'says so when a mailbox is full, and loses nothing that it acknowledged',
    async (list) => {
      await list.suspend();
      const results = await Promise.allSettled(
        Array.from({ length: 8 }, (_, i) => list.send.add(i)),
      );
      for (const { reason } of results.slice(5)) {
        expect(reason).to.include({ code: 'MAILBOX_FULL', outcome: 'not-handled' });
      }
      await list.resume();
      expect(await list.call.items()).to.deep.equal([0, 1, 2, 3, 4]);
    },
    { limits: { mailboxMessages: 5 } },
  );

  story('says whether a message without an answer may have been handled', async (list) => {
    await list.suspend();
    const late = await refused(list.with({ timeoutMs: 500 }).call.add('late'), 'TIMEOUT');
    const never = await refused(
      list.with({ signal: AbortSignal.abort() }).call.add('never'),
      'ABORTED',
    );
    expect([late.outcome, never.outcome]).to.deep.equal(['unknown', 'not-handled']);
    await list.resume();
    expect(await list.call.items()).to.deep.equal(['late']);
  });

  story('runs an idempotency key once, for any sender and leader', async (list, cluster) => {
    const other = (await cluster.connect()).findTask('list').with({ idempotencyKey: 'order' });
    expect(await list.with({ idempotencyKey: 'order' }).call.add('a')).to.equal(1);
    await cluster.crashLeaderOf(list);
    expect(await other.call.add('a')).to.equal(1);
    await refused(other.send.add('b'), 'IDEMPOTENCY_CONFLICT');
    expect(await list.call.items()).to.deep.equal(['a']);
  });

  story(
    'refuses the retry of a sender that the agent has forgotten, and takes its new messages',
    async (list, cluster) => {
      const leader = await cluster.leaderOf(list);
      const [forgotten, ...crowd] = await Promise.all([1, 2, 3, 4].map(() => cluster.connect()));
      const task = forgotten.findTask('list');
      await task.call.add('first');
      const mend = await cluster.partition(leader, forgotten, { oneWay: true });
      const unanswered = refused(task.call.add('second'), 'SENDER_EXPIRED');
      await cluster.until(async () => (await list.readState()).items.length === 2);
      for (const client of crowd) await client.findTask('list').call.items();
      await cluster.breakStreams(forgotten);
      await mend();
      expect((await unanswered).outcome).to.equal('unknown');
      expect(await task.call.add('third')).to.equal(3);
    },
    { limits: { senders: 2 } },
  );

  story('gives up on a cluster that is gone, and says why', async (list, cluster) => {
    for (const server of cluster.servers) await cluster.crash(server);
    await cluster.sleep(100);
    const error = await refused(list.call.add(1), 'UNAVAILABLE', /Cannot reach a darx server/);
    expect(error.outcome).to.equal('not-handled');
  });

  story('frees a terminated name for a new agent', async (list, cluster) => {
    await list.call.add('old');
    await list.terminate();
    await refused(list.call.items(), 'UNKNOWN_AGENT');
    await cluster.client.startTask(List, 'list');
    expect(await list.call.items()).to.deep.equal([]);
  });

  story(
    'rejects what is unanswered when it closes, and all that comes later',
    async (_, cluster) => {
      const client = await cluster.connect();
      const list = client.findTask('list');
      await list.suspend();
      const pending = [refused(list.call.add(1), 'CLOSED'), refused(list.status(), 'CLOSED')];
      await client.close();
      await Promise.all([
        ...pending,
        refused(list.call.add(2), 'CLOSED'),
        refused(client.servers(), 'CLOSED'),
      ]);
    },
  );

  it('says at once that nothing listens at an address', async () => {
    const probe = createServer();
    await new Promise((resolve) => probe.listen(0, '127.0.0.1', resolve));
    const address = `127.0.0.1:${probe.address().port}`;
    await new Promise((resolve) => probe.close(resolve));
    await refused(connect(address), 'UNAVAILABLE', new RegExp(address));
    await refused(connect([]), 'INVALID_ARGUMENT');
  });
});
