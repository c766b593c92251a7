// DARX_CROWD sets another number of agents.
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { each } from '../bench/measure.js';

const agents = fileURLToPath(new URL('fixtures/witness.ts', import.meta.url));
const CROWD = Number(process.env.DARX_CROWD ?? 100_000);
const PATIENCE = { timeoutMs: 60_000 };

describe(`${CROWD.toLocaleString('en')} keyed agents on real processes`, function () {
  this.timeout(300_000);
  let cluster;

  before(async () => {
    cluster = await TestCluster.start({ agents, backend: 'process' });
  });

  after(() => cluster.stop());

  it('loses and doubles nothing while servers are killed', async () => {
    const witness = (i) => cluster.client.task('Witness', `key ${i}`);
    const sent = new Uint32Array(CROWD);
    let answered = 0;
    const write = async (i) => {
      const serial = sent[i]++;
      expect(await witness(i).call.note('test', serial), `key ${i}`).to.equal(serial + 1);
      answered++;
    };

    const whole = async () =>
      (await cluster.client.listShards()).every(({ replicants }) => replicants.length === 3);
    const furtherAnswers = (count) => {
      const enough = answered + count;
      return cluster.until(() => answered >= enough, PATIENCE);
    };
    let killing = true;
    async function killInTurn() {
      try {
        for (const server of cluster.servers) {
          await furtherAnswers(CROWD / 5);
          await cluster.crash(server);
          await furtherAnswers(CROWD / 20);
          await cluster.restart(server);
          await cluster.until(whole, PATIENCE);
        }
      } finally {
        killing = false;
      }
    }

    // Every other new agent is followed by a write to an older one. The writes outlast the last death.
    async function load() {
      await each(CROWD, (i) =>
        write(i).then(() => i % 2 && write(Math.floor(i * cluster.random()))),
      );
      while (killing) await each(2000, () => write(Math.floor(CROWD * cluster.random())));
    }
    await Promise.all([load(), killInTurn()]);

    // What is read then comes from the disks.
    await Promise.all(cluster.servers.map((server) => cluster.crash(server)));
    await cluster.heal();
    await each(CROWD, async (i) => {
      const report = await cluster.client.findTask(witness(i).name).call.report();
      expect(report, `key ${i}`).to.deep.equal({ total: sent[i], faults: [] });
    });
    let total = 0;
    for (const { name } of await cluster.client.listShards()) {
      total += (await cluster.client.findTask(name).status()).agents.total;
    }
    expect(total).to.equal(CROWD);
  });
});
