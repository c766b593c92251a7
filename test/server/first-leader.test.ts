import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { ViewCache } from '../../src/server/names/view-cache.js';

class Note extends TaskShell {
  state = {};
  touch() {}
}

async function expectNoTakeover(cluster) {
  await cluster.settled();
  const events = (await cluster.client.stats()).flatMap(({ events }) => events);
  expect(events.filter(({ kind }) => kind === 'takeover')).to.deep.equal([]);
}

describe("a group's first leader", () => {
  const { create } = ViewCache.prototype;
  afterEach(() => void (ViewCache.prototype.create = create));

  it("needs no takeover, whichever server activates a type's first shard", () =>
    simulate({ agents: [Note], seeds: 8 }, async (cluster) => {
      await cluster.client.task(Note, 'a').call.touch();
      await expectNoTakeover(cluster);
    }));

  it('needs none if it sees its view long before the swap is answered, as it may under etcd', () =>
    simulate({ agents: [Note] }, async (cluster) => {
      ViewCache.prototype.create = async function (...args) {
        const stored = await create.apply(this, args);
        await cluster.sleep(500);
        return stored;
      };
      await (await cluster.client.startTask(Note, 'a')).call.touch();
      await expectNoTakeover(cluster);
    }));
});
