import { expect } from 'chai';
import { TaskShell } from 'darx';
import { TestCluster } from 'darx/testing';
import { startDashboard } from '../../src/dashboard/index.js';
import { ask } from '../http/support.js';
import { BIN, ROOT, Running } from './support.js';

class Oven extends TaskShell {
  static readers = ['status'];
  state = { status: 'cold' };

  status() {
    return this.state.status;
  }
  async bake() {
    this.state.status = 'baking';
    await this.ctx.waitFor('done');
  }
}

describe('a reader of an agent whose turn waits', () => {
  it('answers the command line and HTTP', async () => {
    const cluster = await TestCluster.start({ agents: [Oven], ephemeral: true });
    const http = await startDashboard({ client: cluster.client, listen: '127.0.0.1:0' });
    try {
      const oven = await cluster.client.startTask(Oven, 'oven');
      await oven.begin.bake();
      await cluster.until(async () => (await oven.call.status()) === 'baking');

      const { json } = await ask(http.url, '/v1/agents/oven/call/status', { body: {} });
      expect(json).to.deep.equal({ result: 'baking' });
      const args = [BIN, 'call', 'oven', 'status', '--connect', cluster.addresses[0]];
      const run = new Running(process.execPath, args, { cwd: ROOT });
      expect(await run.ended, run.stderr).to.equal(0);
      expect(run.stdout).to.include('baking');
    } finally {
      await http.close();
      await cluster.stop();
    }
  });
});
