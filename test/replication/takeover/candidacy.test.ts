import { expect } from 'chai';
import { TaskShell } from 'darx';
import { simulate } from 'darx/testing';
import { Candidacy } from '../../../src/replication/takeover/candidacy.js';

class Idler extends TaskShell {}

describe('a candidacy while views change by the hundred', () => {
  it('stands at once when the leader dies, although it was yielding for another cause', () =>
    simulate({ agents: [Idler], varyLimits: false }, async (cluster) => {
      await cluster.client.startTask(Idler, 'idler');
      const runtimeOf = (id) => cluster.processes.server(id).life.service.runtime;
      const view = runtimeOf(await cluster.leaderOf('idler')).views.get('idler');
      const { server: id } = view.members.find(({ server }) => server !== view.leader);
      const { env, placement } = runtimeOf(id);
      const down = new Set();
      const peers = { state: (server) => (down.has(server) ? 'down' : 'up') };
      const views = { churning: true, get: () => view };
      const causes = [];
      const services = { id, env, placement, peers, views };
      const candidacy = new Candidacy(services, { promised: 0 }, (cause) => causes.push(cause));

      // It sees the view before the leader's greeting, and gives the leader time to announce itself.
      candidacy.review(view);
      await cluster.sleep(env.limits.lagMs + 100);
      expect(causes).to.deep.equal([]);
      down.add(view.leader);
      candidacy.review(view);
      await cluster.sleep(10);
      expect(causes).to.deep.equal(['silence']);
    }));
});
