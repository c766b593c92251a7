import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { startLoad } from './load.js';

const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}.ts`, import.meta.url));

describe('a rolling upgrade over gRPC and real disks', () => {
  let cluster;

  before(async () => {
    cluster = await TestCluster.start({ agents: fixture('witness') });
  });
  after(() => cluster.stop());

  it('loses, doubles and fails nothing under load, whatever the strategy', async () => {
    const tasks = await Promise.all(
      ['passive', 'active', 'quorum'].map((strategy) =>
        cluster.client.startTask('Witness', strategy, { strategy }),
      ),
    );
    const loads = tasks.map((task) => startLoad(task, 4));
    const progress = () => Promise.all(loads.map((load) => load.progress(cluster)));
    for (const id of cluster.servers) {
      await progress();
      await cluster.stopServer(id);
      await cluster.restart(id, { agents: fixture('witness-2') });
    }
    await progress();
    await Promise.all(loads.map((load) => load.verify()));
    await cluster.settled();
    for (const task of tasks) {
      expect((await task.status()).version).to.equal(2);
      await cluster.assertAgree(task);
    }
  });
});
