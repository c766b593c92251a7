import { expect } from 'chai';
import { TaskShell } from 'darx';
import { failureOf, refused } from '../../support/failure.js';
import { outage, outside, storiesOf, takeOver } from '../story.js';

let lethal;

class Fragile extends TaskShell {
  state = { mended: false, got: [] };

  mend() {
    this.state.mended = true;
  }
  take(item) {
    this.state.got.push(item);
    if (!this.state.mended) throw Object.assign(new Error(`dropped ${item}`), { code: 'E_DROP' });
  }
  note(item) {
    return this.state.got.push(item);
  }
  raise(thrown) {
    throw thrown;
  }
  tell(name, handler, ...args) {
    this.ctx.findTask(name).send[handler](...args);
  }
  ask(name, handler) {
    return this.ctx.findTask(name).call[handler]();
  }
  schedule(how, ...timer) {
    return this.ctx[how](...timer);
  }
  /** Crashes the server that runs it. */
  kill() {
    if (!lethal) return this.note('survived');
    const { cluster, seen } = outside;
    seen.push('killed');
    const id = this.server;
    void cluster.crash(id);
    cluster.clock.after(500, () => void cluster.restart(id));
  }
  async killInEffect() {
    await this.ctx.effect('harmless', () => {});
    await this.ctx.effect('kill', () => this.kill());
  }
}

const story = storiesOf(Fragile);
const servers = ['s1', 's2', 's3'].map((id) => {
  class Placed extends Fragile {
    static type = 'Fragile';
    server = id;
  }
  return { id, agents: [Placed] };
});
const got = async (task) => (await task.readState()).got;
const letters = (cluster, task, count) =>
  cluster.until(async () => {
    const all = await task.deadLetters();
    return all.length >= count && all;
  });

describe('dead letters', () => {
  story('keep a failed send through restarts, until it is resent', async ({ cluster, start }) => {
    const task = await start(Fragile, 'task');
    await task.send.take('vase');
    await failureOf(task.call.take('heard'));
    await takeOver(cluster, task);
    await outage(cluster);
    const [letter, ...others] = await task.deadLetters();
    expect(others).to.deep.equal([]);
    expect(letter).to.deep.include({ target: 'task', handler: 'take', args: ['vase'] });
    expect(letter.error).to.deep.equal({ name: 'Error', message: 'dropped vase', code: 'E_DROP' });

    await task.resendDeadLetter(letter.id);
    await refused(task.resendDeadLetter(letter.id), 'INVALID_ARGUMENT', /resent already/);
    const [again] = await letters(cluster, task, 1);
    await task.call.mend();
    await task.resendDeadLetter(again.id);
    await takeOver(cluster, task);
    await cluster.until(async () => (await got(task)).length > 0);
    expect(await got(task)).to.deep.equal(['vase']);
    expect(await task.deadLetters()).to.deep.equal([]);
  });

  story('keep each failed tick, and the timer goes on', async ({ cluster, start }) => {
    const task = await start(Fragile, 'task');
    const id = await task.call.schedule('every', 1000, 'take', 'tick');
    await letters(cluster, task, 2);
    await task.call.mend();
    await cluster.until(async () => (await got(task)).length > 0);
    expect(await task.call.schedule('cancel', id)).to.equal(true);
  });

  story('stay with the sender if the receiver never took them', async ({ cluster, start }) => {
    const [a, b] = [await start(Fragile, 'a'), await start(Fragile, 'b')];
    await a.call.tell('b', 'take', 'thrown');
    await a.call.tell('b', 'missing');
    await letters(cluster, a, 1);
    await a.call.tell('c', 'note', 'early');
    const kept = await letters(cluster, a, 2);
    expect(kept.map(({ error }) => error.code)).to.deep.equal(['UNKNOWN_HANDLER', 'UNKNOWN_AGENT']);
    expect((await b.deadLetters()).map(({ args }) => args)).to.deep.equal([['thrown']]);

    const c = await start(Fragile, 'c');
    await a.discardDeadLetter(kept[0].id);
    await a.resendDeadLetter(kept[1].id);
    await cluster.settled();
    expect(await got(c)).to.deep.equal(['early']);
    expect(await a.deadLetters()).to.deep.equal([]);
  });

  story(
    'are bounded, and the oldest go first',
    async ({ cluster, start }) => {
      const task = await start(Fragile, 'task');
      await Promise.all([1, 2, 3, 4, 5].map((item) => task.send.take(item)));
      await takeOver(cluster, task);
      expect((await task.deadLetters()).map(({ args }) => args[0])).to.deep.equal([3, 4, 5]);
    },
    { limits: { deadLetters: 3 } },
  );

  story('take whatever a handler throws', async ({ cluster, start }) => {
    const task = await start(Fragile, 'task');
    for (const thrown of ['text', undefined, { toString: 1, reason: 'odd' }])
      await task.send.raise(thrown);
    await letters(cluster, task, 3);
    const messages = (await task.deadLetters()).map(({ error }) => error.message);
    expect(messages.slice(0, 2)).to.deep.equal(['text', 'undefined']);
    expect(messages[2]).to.include('odd');
  });
});

describe('a message that kills its leader', () => {
  const poisoned = (title, scenario, mostDeaths = 5) =>
    story(
      title,
      async (scene) => {
        const { cluster, start } = scene;
        const [task, bystander] = [await start(Fragile, 'task'), await start(Fragile, 'bystander')];
        lethal = true;
        await scenario({ ...scene, task, bystander });
        const deaths = outside.seen.length;
        expect(deaths).to.be.within(3, mostDeaths);
        await cluster.sleep(5000);
        await cluster.settled();
        expect(await bystander.call.note('alive')).to.be.above(0);
        expect(outside.seen).to.have.length(deaths);
      },
      { servers },
    );

  poisoned('fails its caller, and spares the messages around it', async ({ cluster, task }) => {
    await Promise.all([
      task.call.note(1),
      refused(task.call.kill(), 'POISON_MESSAGE', /"task".*kill/),
      task.send.note(2),
      task.call.note(3),
    ]);
    expect(await got(task)).to.deep.equal([1, 2, 3]);
    const [letter] = await task.deadLetters();
    lethal = false;
    await task.resendDeadLetter(letter.id);
    await cluster.until(async () => (await got(task)).includes('survived'));
  });

  poisoned('is set aside if another agent sent it', async ({ cluster, task, bystander }) => {
    await bystander.setLeaderAt((await task.status()).leader);
    await bystander.call.tell('task', 'kill');
    expect((await letters(cluster, task, 1))[0].error.code).to.equal('POISON_MESSAGE');
  });

  poisoned('is set aside if the agent sent it to itself', async ({ cluster, task }) => {
    await task.call.tell('task', 'kill');
    expect((await letters(cluster, task, 1))[0].error.code).to.equal('POISON_MESSAGE');
  });

  poisoned('is blamed, and not the agent that waits for it', async ({ task, bystander }) => {
    await bystander.setLeaderAt((await task.status()).leader);
    await refused(bystander.call.ask('task', 'kill'), 'POISON_MESSAGE', /"task".*kill/);
  });

  poisoned('is set aside if an effect does it', async ({ task }) => {
    await refused(task.call.killInEffect(), 'POISON_MESSAGE');
  });

  poisoned('is set aside if a timer began it', async ({ cluster, task }) => {
    await task.call.schedule('after', 1000, 'kill');
    expect((await letters(cluster, task, 1))[0].error.code).to.equal('POISON_MESSAGE');
  });

  poisoned(
    'stops its periodic timer if the next tick kills too',
    async ({ cluster, task }) => {
      await task.call.schedule('every', 1000, 'kill');
      expect((await letters(cluster, task, 2))[1].error.message).to.match(/timer is stopped/);
      expect((await task.status()).timers).to.equal(0);
    },
    7,
  );

  poisoned('leaves its periodic timer be if the next tick does not', async ({ cluster, task }) => {
    await task.call.schedule('every', 3000, 'kill');
    await letters(cluster, task, 1);
    lethal = false;
    await cluster.until(async () => (await got(task)).length >= 2);
  });
});
