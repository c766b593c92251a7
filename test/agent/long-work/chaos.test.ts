import { expect } from 'chai';
import { TaskShell } from 'darx';
import { outside } from '../story.js';
import { partsOf, standing, storiesOfBoth } from './support.js';

const ROUNDS = 12;

class Relay extends TaskShell {
  static sleepAfterMs = 100;
  state = { got: [] };

  note(value) {
    this.state.got.push(value);
  }
  async run(sink) {
    const said = [];
    const { got } = this.state;
    while (got.length < ROUNDS) {
      const value = await Promise.race([this.ctx.waitFor('next'), this.ctx.sleep(700)]);
      if (value === undefined) continue;
      got.push(value);
      void this.ctx.task(Relay, sink).send.note(value);
      this.ctx.emit(said[said.push(value) - 1]);
      const word = await this.ctx.effect('say', async ({ emit }) => {
        const run = `run ${outside.seen.push('run')}`;
        emit(run);
        await outside.sleep(200);
        return run;
      });
      said.push(word);
    }
    return said;
  }
}

describe('long work under chaos', () => {
  storiesOfBoth(Relay)(
    'takes each signal once, and emits and sends each thing once',
    async ({ cluster, client, agent }) => {
      const relay = (await agent('r')).with({ timeoutMs: 600_000 });
      const job = await relay.begin.run('sink');
      const output = partsOf(job);
      const values = Array.from({ length: ROUNDS }, (_, i) => i);
      cluster.chaos();
      for (const value of values) {
        await relay.signal('next', value);
        await cluster.sleep(500 * (value % 4));
      }
      await cluster.heal();
      expect(standing(await output)).to.deep.equal(await job.result());
      await cluster.settled();
      expect(await relay.readState()).to.deep.equal({ got: values });
      expect(await client.task(Relay, 'sink').readState()).to.deep.equal({ got: values });
    },
    { limits: { poisonAttempts: 100 } },
  );
});
