import { expect } from 'chai';
import { COUNTER, isAlive, workbench } from '../cli/support.js';
import { browserPages, shows } from './support.js';

describe('the dashboard of the built `darx launch`', () => {
  const open = browserPages();
  const bench = workbench();

  it('kills, restarts and pauses the leader, and shows each takeover', async () => {
    const cwd = bench.folder({
      'counter.ts': COUNTER,
      'darx.yaml': 'agents: ./counter.ts\ntasks: [{ name: hits, type: Counter }]',
    });
    const { ready } = await bench.launch(['darx.yaml', '--dashboard', '127.0.0.1:0'], { cwd });
    const page = await open(`${ready.dashboard}/#agent=hits`);
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const leader = (other = '') =>
      page.locator(`#replicants li:has(.leader):not([data-key="${other}"]) b`).innerText();
    const add = async (expected: number) => {
      await press('Call');
      await shows(page, '#reply', new RegExp(`^${expected}$`));
    };
    await page.getByLabel('Handler').fill('add');
    await page.getByLabel('Arguments').fill('1');
    await add(1);

    const first = await leader();
    await press(`Kill ${first}`);
    await add(2);
    await shows(page, `#servers [data-key=${first}] .badge`, 'down');
    await shows(page, '#timeline .takeover', 'hits');
    await shows(page, '#timeline .suspect', first);
    expect(isAlive(ready.servers.find(({ id }) => id === first)!.pid)).to.be.false;

    await press(`Restart ${first}`);
    await shows(page, `#servers [data-key=${first}] .badge`, 'up');
    await shows(page, '#timeline .heal', 'hits');

    const second = await leader(first);
    await press(`Pause ${second}`);
    await shows(page, `#servers [data-key=${second}] .badge`, 'paused');
    await add(3);
    await leader(second);
    await press(`Resume ${second}`);
    await shows(page, '#summary', '3 of 3 servers up');
    await shows(page, '#map-body tr', 'in sync');
    await add(4);
    await page.locator('#rate-chart .handled .line').first().waitFor({ state: 'attached' });
    await page.locator('#latency-chart .p99 .line').first().waitFor({ state: 'attached' });
  });
});
