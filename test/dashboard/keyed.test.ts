import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { startDashboard, type HttpService } from '../../src/dashboard/index.js';
import { Order } from '../http/agents.js';
import { refused } from '../support/failure.js';
import { browserPages, shows } from './support.js';

describe('keyed agents and jobs in the dashboard', () => {
  const open = browserPages();
  let cluster: TestCluster;
  let dashboard: HttpService;

  before(async () => {
    cluster = await TestCluster.start({ agents: [Order], ephemeral: true });
    dashboard = await startDashboard({ client: cluster.client, listen: '127.0.0.1:0' });
    const label = (n: number) =>
      cluster.client.task(Order, `${n}`).call.label({ status: n === 21 ? 'on hold' : 'new' });
    await Promise.all(Array.from({ length: 15 }, (_, i) => label(10 + i)));
  });
  after(async () => {
    await dashboard?.close();
    await cluster?.stop();
  });

  it('shows types and shards, and finds agents by key and by label', async () => {
    const page = await open(dashboard.url);
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const finds = (...keys: number[]) =>
      cluster.until(async () => {
        const names = await page.locator('#found a').allInnerTexts();
        return `${names}` === `${keys.map((key) => `Order/${key}`)}`;
      });
    await shows(page, '#summary', '15 agents');
    const cells = await page.locator('#types td').allInnerTexts();
    expect(cells).to.deep.equal(['15', '15', '0', '2 shards', 'in sync']);
    await shows(page, '#map-body .type', /\d+ agents, \d+ awake/);

    await press('Order');
    await shows(page, '#found a', 'Order/19');
    await press('Next keys');
    await finds(20, 21, 22, 23, 24);
    await page.fill('#find', '2 status=new');
    await finds(20, 22, 23, 24);
    await page.fill('#find', 'a=1 a=2');
    await shows(page, '#find-note', 'given twice');
    await page.fill('#find', 'Order');
    await shows(page, '#find-note', 'write "Order/"');
    await page.fill('#find', 'order/2');
    await shows(page, '#find-note', 'Did you mean "Order"?');
    await page.fill('#find', 'status="on hold"');
    await finds(21);

    await page.click('#found a');
    await shows(page, '#agent-home', 'status="on hold"');
    await page.click('#agent-home a');
    await shows(page, '#agent-home', 'awake');
    expect(await page.isVisible('#state')).to.equal(false);
  });

  it('shows the running job, its steps and what it waits for, and cancels it', async () => {
    const job = await cluster.client.task(Order, '10').begin.place();
    const page = await open(`${dashboard.url}/#agent=Order/10`);
    await shows(page, '#turn', /It waits for the signal "paid" or .* to pass/);
    await shows(page, '#turn .head', job.id);
    await shows(page, '#turn li', /effect "reserve"done/);
    await shows(page, '#turn li', /paid.*open/);
    await page.getByRole('button', { name: 'Cancel' }).click();
    await refused(job.result(), 'CANCELLED');
    await page.locator('#turn').waitFor({ state: 'hidden' });
  });
});
