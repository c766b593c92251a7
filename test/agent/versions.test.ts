import { expect } from 'chai';
import { TaskShell } from 'darx';
import { refused } from '../support/failure.js';
import { outage, outside, storiesOf } from './story.js';

class First extends TaskShell {
  static type = 'Till';
  state = { euros: 0 };

  add() {
    return ++this.state.euros;
  }
  async addSlowly() {
    await this.ctx.effect('wait', () => outside.seen.push('waits') && outside.sleep(20_000));
    return this.add();
  }
  addLater(ms) {
    this.ctx.after(ms, 'add');
    this.ctx.after(ms, 'obsolete');
  }
  obsolete() {}
}

class Second extends TaskShell {
  static type = 'Till';
  static version = 2;
  state = { cents: 0, from: [] };

  migrate(old, fromVersion) {
    return { cents: old.euros * 100, from: [fromVersion] };
  }
  add() {
    return (this.state.cents += 100) / 100;
  }
  async addSlowly() {
    await this.ctx.effect('wait', () => outside.seen.push('waits'));
    return this.add();
  }
}

class InPlace extends Second {
  static type = 'Till';
  static version = 3;

  migrate(state, fromVersion) {
    state.cents = state.euros * 100;
    state.from = [fromVersion];
    delete state.euros;
  }
}

class Broken extends Second {
  static type = 'Till';

  migrate(old) {
    old.euros = -1;
    throw new Error('no exchange rate');
  }
}

class Tardy extends Second {
  static type = 'Till';

  async migrate() {
    throw new Error('too late');
  }
}

class Other extends TaskShell {
  state = {};
  spawn() {
    return this.ctx.startTask('Till', 'till').then((till) => till.call.add());
  }
}

const story = storiesOf(First);

async function deploy(cluster, Class, servers = cluster.servers) {
  for (const id of servers) {
    await cluster.stopServer(id);
    await cluster.restart(id, { agents: [Class] });
  }
}

describe('new code', () => {
  for (const servers of [3, 5]) {
    story(
      `loses nothing in a rolling restart of ${servers} servers`,
      async ({ cluster, start }) => {
        const till = await start(First, 'till');
        const mirror = await till.mirror();
        const replies = [];
        let rolling = true;
        const load = [1, 2, 3].map(async () => {
          while (rolling) replies.push(await till.call.add());
        });
        for (const id of cluster.servers) {
          await deploy(cluster, Second, [id]);
          const before = replies.length;
          await cluster.until(() => replies.length > before + 5);
        }
        rolling = false;
        await Promise.all(load);
        await mirror.sync();
        expect(replies).to.deep.equal(replies.map((_, i) => i + 1));
        expect(await till.readState()).to.deep.equal({ cents: 100 * replies.length, from: [1] });
        expect(mirror.state.cents).to.equal(100 * replies.length);
        expect((await till.status()).version).to.equal(2);
      },
      { servers },
    );
  }

  story('migrates from disk once, also in place and over a gap', async ({ cluster, start }) => {
    const till = await start(First, 'till');
    await till.call.add();
    for (const id of cluster.servers) await cluster.crash(id);
    await Promise.all(cluster.servers.map((id) => cluster.restart(id, { agents: [InPlace] })));
    expect(await till.call.add()).to.equal(2);
    await outage(cluster);
    expect(await till.readState()).to.deep.equal({ cents: 200, from: [1] });
  });

  story('takes on the open turn and the timers of the old', async ({ cluster, start }) => {
    const till = await start(First, 'till');
    await till.call.addLater(30_000);
    const reply = till.call.addSlowly();
    await outside.saw('waits');
    await deploy(cluster, Second);
    expect(await reply).to.equal(1);
    const { error } = await cluster.until(async () => (await till.deadLetters())[0]);
    expect(error.code).to.equal('UNKNOWN_HANDLER');
    expect((await till.readState()).cents).to.equal(200);
  });

  story('is the only code that leads its state', async ({ cluster, start }) => {
    const till = await start(First, 'till');
    await deploy(cluster, Second, ['s1']);
    await cluster.settled();
    await till.setLeaderAt('s1');
    await till.call.add();
    await refused(till.setLeaderAt('s2'), 'CONFLICT', /code for this version/);
    await cluster.crash('s1');
    await refused(till.status(), 'UNAVAILABLE', /version 1, and the state is version 2/);
    expect(Object.values(await cluster.statesOf(till))).to.deep.include({ cents: 100, from: [1] });
    await cluster.restart('s2', { agents: [Second] });
    expect(await till.call.add()).to.equal(2);
  });

  story('leaves the lead to old code if its migration throws', async ({ cluster, start }) => {
    const till = await start(First, 'till');
    await till.call.add();
    await deploy(cluster, Broken, ['s1', 's2']);
    await cluster.settled();
    await refused(till.setLeaderAt('s1'), 'CONFLICT', /no exchange rate/);
    expect(await till.call.add()).to.equal(2);
  });

  for (const [Class, reason] of [
    [Broken, /no exchange rate/],
    [Tardy, /synchronous/],
  ]) {
    story(`can be taken back after a ${Class.name} migration`, async ({ cluster, start }) => {
      const till = await start(First, 'till');
      await till.call.add();
      await deploy(cluster, Class);
      await refused(till.call.add(), 'MIGRATION_FAILED', reason);
      await deploy(cluster, First, ['s1']);
      expect(await till.call.add()).to.equal(2);
    });
  }

  story('ends by force, and only so, once no server can migrate', async ({ cluster, start }) => {
    const till = await start(First, 'till');
    await till.call.add();
    await deploy(cluster, Broken);
    await refused(till.terminate(), 'MIGRATION_FAILED');
    await till.terminate({ force: true });
    await refused(till.status(), 'UNKNOWN_AGENT');
    expect(await (await start(Broken, 'till')).call.add()).to.equal(1);
  });

  story(
    'runs only on the servers that have it',
    async ({ cluster, start }) => {
      const placed = async () => (await till.status()).replicants.map(({ server }) => server);
      const other = await start(Other, 'other');
      expect(await other.call.spawn()).to.equal(1);
      const till = cluster.client.findTask('till');
      expect(await placed()).to.have.members(['s3', 's4']);
      await refused(till.replicateTo('s1'), 'CONFLICT', /no code for Till/);
      await cluster.crashLeaderOf(till);
      expect(await till.call.add()).to.equal(2);
      await cluster.sleep(10_000);
      expect(await placed())
        .not.to.include('s1')
        .and.not.include('s2');
    },
    {
      strategies: ['passive'],
      servers: [Other, Other, First, First].map((Class) => ({ agents: [Class] })),
    },
  );
});
