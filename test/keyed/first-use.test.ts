import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';

class Note extends TaskShell {
  state = {};
  touch() {}
}

describe('the first use of a keyed type', () => {
  it('reports no takeover, whichever server activates its first shard', () =>
    simulate({ agents: [Note], seeds: 8 }, async (cluster) => {
      await cluster.client.task(Note, 'a').call.touch();
      await cluster.settled();
      const events = (await cluster.client.stats()).flatMap(({ events }) => events);
      expect(events.filter(({ kind }) => kind === 'takeover')).to.deep.equal([]);
    }));
});
