import { expect } from 'chai';
import { TestCluster } from 'darx/testing';
import { startDashboard, type HttpService } from '../../src/dashboard/index.js';
import { Box } from '../http/agents.js';
import { browserPages, shows } from './support.js';

describe('the dashboard in a browser', () => {
  const open = browserPages();
  const listen = '127.0.0.1:0';
  let cluster: TestCluster;
  let dashboard: HttpService;

  async function openAgent(name: string) {
    const box = await cluster.client.startTask(Box, name);
    const page = await open(`${dashboard.url}/#${new URLSearchParams({ agent: name })}`);
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    return { box, page, press };
  }

  before(async () => {
    cluster = await TestCluster.start({ agents: [Box], ephemeral: true });
    dashboard = await startDashboard({ client: cluster.client, listen });
    const names = Array.from({ length: 25 }, (_, i) => `room-${i + 1}`);
    await Promise.all(names.map((name) => cluster.client.startTask(Box, name)));
  });
  after(async () => {
    await dashboard?.close();
    await cluster?.stop();
  });

  it('lets the keyboard alone find an agent, call it and come back', async () => {
    const page = await open(dashboard.url);
    const { keyboard } = page;
    await shows(page, '#page-range', '1–20 of 25');
    await page.getByLabel('Next page').press('Enter');
    await shows(page, '#map-body a', 'room-25');

    await keyboard.press('/');
    await keyboard.type('room-7');
    await shows(page, '#page-range', '1 agent');
    await cluster.until(async () => {
      const { leader } = await cluster.client.findTask('room-7').status();
      const chips = cluster.servers.map((server) => (server === leader ? 'leader' : 'passive'));
      return `${await page.locator('#map-body .place').allInnerTexts()}` === `${chips}`;
    });
    await keyboard.press('ArrowDown');
    await keyboard.press('Enter');
    await shows(page, '#state', 'count: 0');
    while ((await page.locator('#handler:focus').count()) === 0) await keyboard.press('Tab');
    await keyboard.type('add');
    await keyboard.press('Tab');
    await keyboard.type('42\n');
    await shows(page, '#reply', /^42$/);
    await shows(page, '#state', 'count: 42');

    await keyboard.press('Escape');
    await page.locator('#agent').waitFor({ state: 'hidden' });
    await shows(page, '#map-body a:focus:not([aria-current])', 'room-7');
    expect(await page.getByRole('button', { name: 'Kill' }).count()).to.equal(0);
  });

  it('shows names and state as text', async () => {
    const markup = '<b id=made>&amp;</b>';
    const { box, page } = await openAgent(markup);
    await box.call.keep(markup);
    for (const part of ['#map-body a', '#agent-name', '#state']) await shows(page, part, markup);
    expect(await page.locator('#made').count()).to.equal(0);
  });

  it('shows timers, the mailbox and dead letters, and resends one', async () => {
    const { box, page, press } = await openAgent('queues');
    await box.call.addTomorrow(1);
    await press('Suspend');
    await shows(page, '#agent-notes', 'Suspended');
    await shows(page, '#map-body .selected', 'suspended');
    await shows(page, '#timers li', /add.*in (24 h|1 d)/);
    await page.getByLabel('Handler').fill('take');
    await page.getByLabel('Arguments').fill('5');
    await press('Send');
    await shows(page, '#mailbox li', 'take');
    await press('Resume');
    await shows(page, '#dead-letters li', /queues\.take\(5\).*RangeError: The box is locked/);
    await box.call.unlock();
    await press('Resend');
    await shows(page, '#state', 'count: -5');
    await shows(page, '#dead-letters', 'Dead letters 0');
  });

  it('changes a policy, and says why when it cannot', async () => {
    const { box, page, press } = await openAgent('policy');
    const { leader } = await box.status();
    const [next, spare] = cluster.servers.filter((server) => server !== leader);
    await press(`Make leader: ${next}`);
    await shows(page, `#replicants [data-key=${next}] .chip`, 'leader');
    await page.getByLabel('Strategy', { exact: true }).selectOption('active');
    await press('Set strategy');
    await shows(page, '#replicants .chip', 'active');
    await page.getByLabel('Criticality', { exact: true }).fill('0.75');
    await press('Set criticality');
    await press(`Remove: ${spare}`);
    await shows(page, '#replicants button', 'Add replicant');
    await shows(page, '#map-body .selected', '0.75');
    expect(await box.status()).to.include({ leader: next, strategy: 'active', replicas: 2 });

    await page.getByLabel('Replicas', { exact: true }).fill('1000');
    await press('Set replicas');
    await shows(page, '#failure-text', '1000');
  });

  it("asks for the token, follows the system's theme, and says when it is cut off", async () => {
    const guarded = await startDashboard({ client: cluster.client, listen, token: 'right' });
    try {
      const page = await open(guarded.url, { colorScheme: 'dark' });
      const signIn = async (token: string) => {
        await page.getByLabel('Token').fill(token);
        await page.keyboard.press('Enter');
      };
      await signIn('wrong');
      await shows(page, '#problem', 'missing or wrong');
      await signIn('right');
      await shows(page, '#summary', '3 of 3 servers up');

      const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
      expect(await background()).to.equal('rgb(14, 16, 22)');
      await page.getByRole('button', { name: 'Light theme' }).click();
      await page.reload();
      await shows(page, '#summary', '3 of 3 servers up');
      expect(await background()).to.equal('rgb(244, 245, 248)');

      await guarded.close();
      await shows(page, '#health', 'offline');
    } finally {
      await guarded.close();
    }
  });

  it('says why a group is blocked, and that an agent is lost', async () => {
    await cluster.client.startTask(Box, 'careful', { replicas: 3, minInSync: 3 });
    const leader = await cluster.leaderOf('careful');
    const victim = cluster.servers.find((server) => server !== leader)!;
    const alone = await cluster.client.startTask(Box, 'alone');
    await alone.setLeaderAt(victim);
    for (const server of cluster.servers)
      if (server !== victim) await alone.killReplicantAt(server);
    await cluster.crash(victim);
    const page = await open(`${dashboard.url}/#agent=careful`);
    await shows(page, '#agent-notes', /Blocked.*minInSync/);
    await shows(page, '#map-body .selected', 'blocked');
    await shows(page, '#map-body [data-key=alone]', 'lost');
  });
});
