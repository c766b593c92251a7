import { expect } from 'chai';
import { simulate, type TestCluster } from 'darx/testing';
import { Contractor, Manager, type Award } from '../../agents/contract-net.js';

const agents = [Manager, Contractor];
// Chaos may by chance crash the same turn again and again, which would look like a poison message.
const limits = { poisonAttempts: 100 };

/** Each contractor has time for two jobs of four hours, and is dearer than the one before. */
async function openMarket({ client }: TestCluster, managerCount: number, contractorCount: number) {
  const names = Array.from({ length: contractorCount }, (_, i) => `contractor-${i}`);
  const contractors = await Promise.all(
    names.map((name, i) =>
      client.startTask(Contractor, name, { input: { rate: 10 + i, hours: 8 } }),
    ),
  );
  const awards: Award[] = [];
  const managers = await Promise.all(
    Array.from({ length: managerCount }, async (_, i) => {
      const manager = await client.startTask(Manager, `manager-${i}`);
      await manager.subscribe<Award>((award) => awards.push(award));
      return manager.with({ timeoutMs: 600_000 });
    }),
  );
  return { names, contractors, managers, awards };
}

describe('the contract net', () => {
  it('gives a job to the cheapest that bids in time, though the manager crashes', () =>
    simulate({ agents }, async (cluster) => {
      const { names, contractors, managers, awards } = await openMarket(cluster, 1, 3);
      await contractors[0].suspend();
      const job = await managers[0].call.announce(names, 4);
      await cluster.crashLeaderOf(managers[0]);
      await cluster.until(() => awards.length > 0);
      expect(awards).to.deep.equal([{ job, contractor: 'contractor-1', price: 44 }]);
    }));

  it('fills every contractor, and overbooks none, when managers compete under chaos', () =>
    simulate({ agents, servers: 5, limits }, async (cluster) => {
      const { names, contractors, managers, awards } = await openMarket(cluster, 3, 10);
      cluster.chaos();
      const announced = Array.from({ length: 24 }, async (_, i) => {
        await cluster.sleep(300 * i);
        return managers[i % 3].call.announce(names, 4, 120_000);
      });
      await cluster.sleep(8000);
      await cluster.heal();
      const jobs = await Promise.all(announced);
      await cluster.until(() => awards.length >= jobs.length);

      expect(awards.map(({ job }) => job)).to.have.members(jobs);
      for (const contractor of contractors) {
        const won = awards.filter((award) => award.contractor === contractor.name);
        expect(won).to.have.length(2);
        expect((await contractor.readState()).jobs).to.have.members(won.map(({ job }) => job));
      }
    }));
});
