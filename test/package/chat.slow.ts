/** The chat template, installed as users do and used in Chromium. It needs the registry. */
import { expect } from 'chai';
import { connect, type DarxClient } from 'darx';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { startModel, toolCall } from '../agents/model.js';
import { ROOT, isAlive, workbench, writeFiles, type Running } from '../cli/support.js';
import { browserPages, shows } from '../dashboard/support.js';
import { until } from '../support/until.js';

const WHOLE = /^I am a script (?!.*I am a script).* whole, and only once\.$/;

describe('the chat template', function () {
  this.timeout(600_000);
  const open = browserPages();
  const bench = workbench();
  let cwd: string;
  let app: Running;
  let url: string;
  let darx: DarxClient;
  let model: Awaited<ReturnType<typeof startModel>> | undefined;

  const npm = (folder: string, ...args: string[]) => bench.succeed('npm', args, { cwd: folder });
  const install = (folder: string, ...specs: string[]) =>
    npm(folder, 'install', '--prefer-offline', '--no-audit', '--no-fund', ...specs);

  /** Runs `npm start`. The web server must know the first server's port before that listens. */
  async function start() {
    const probe = createServer();
    await once(probe.listen(0, '127.0.0.1'), 'listening');
    const { port } = probe.address() as AddressInfo;
    await once(probe.close(), 'close');
    const address = `127.0.0.1:${port}`;
    const env = { DARX_PORT: `${port}`, DARX_CONNECT: address, DARX_DASHBOARD: 'off', PORT: '0' };
    app = bench.start('npm', ['start'], { cwd, env });
    [url] = await app.printed(/(?<=The chat is at )\S+(?=\n)/);
    darx = await connect(address);
    await until(async () => (await darx.servers()).length === 3);
  }

  async function ask(page: Page, question: string) {
    await page.getByLabel('Message').fill(question);
    await page.getByRole('button', { name: 'Send' }).click();
  }

  const click = (page: Page, name: string) => page.getByRole('button', { name }).click();
  const ended = (page: Page, count = 1) =>
    until(async () => (await page.locator('.answer:not(.running)').count()) === count);
  const nameOf = (page: Page) => `Chat/${new URL(page.url()).hash.slice(1)}`;

  before(async () => {
    const host = bench.folder({ 'package.json': '{}' });
    const packed = await npm(ROOT, 'pack', '--pack-destination', host);
    await install(host, join(host, packed.trim().split('\n').at(-1)!));
    cwd = bench.folder();
    await bench.succeed(join(host, 'node_modules/.bin/darx'), ['init', '--template', 'chat'], {
      cwd,
    });
    await install(cwd);
    await start();
  });
  after(() => model?.close());
  after(() => darx?.close());

  it('compiles, also beside typed tools, and passes its own tests', async () => {
    writeFiles(cwd, { 'writer.ts': readFileSync(join(ROOT, 'test/ai/writer.ts')) });
    await bench.succeed(join(cwd, 'node_modules/.bin/tsc'), [], { cwd });
    expect(await npm(cwd, 'test')).to.match(/pass 3$/m);
  });

  it('ends an answer whole and once, after SIGKILL of its leader and a reload', async () => {
    const page = await open(url);
    await shows(page, '#welcome', 'What can I do');
    const task = darx.findTask(nameOf(page));
    const { leader } = await task.status();
    const pid = Number((await app.printed(new RegExp(`^ *${leader} .* pid (\\d+)`, 'm')))[1]);
    await ask(page, 'Hello');
    await shows(page, '.running', 'I am a script');
    process.kill(pid, 'SIGKILL');
    await until(() => !isAlive(pid));
    await page.reload();
    await ended(page);
    expect(await page.locator('.question').allInnerTexts()).to.deep.equal(['Hello']);
    expect(await page.locator('.answer').innerText()).to.match(WHOLE);

    const { exchanges } = (await task.readState()) as { exchanges: { job: string }[] };
    let retractions = 0;
    for await (const part of task.job(exchanges[0].job).output())
      if ('retracts' in part) retractions++;
    expect(retractions, 'the kill came in mid-sentence').to.equal(1);
  });

  it('sends an email once it is approved, also after a reload, and none that is declined', async () => {
    const page = await open(url);
    await click(page, 'Email the team about lunch');
    await click(page, 'Decline');
    await shows(page, '.answer', 'I have not sent it');
    await ended(page);
    await ask(page, 'Email them after all');
    await shows(page, '.running .tool', 'team@example.com');
    await page.reload();
    await shows(page, '.running .tool', 'Approve');
    expect(app.stdout).not.to.include('Pretending to send');
    await click(page, 'Approve');
    await ended(page, 2);
    expect(await page.locator('.outcome').allInnerTexts()).to.deep.equal(['Declined', 'Sent']);
    await app.printed(/Pretending to send/);
    expect(app.stdout.match(/Pretending to send/g)).to.have.length(1);
  });

  it('stops an answer and a wait for approval, keeps what was said, and goes on', async () => {
    const page = await open(url);
    await ask(page, 'Hello');
    await shows(page, '.running', 'I am a script');
    await click(page, 'Stop');
    await ended(page);
    const stopped = await page.locator('.answer').innerText();
    expect(stopped)
      .to.match(/^I am a script[^]*Stopped$/)
      .and.not.include('only once');
    await ask(page, 'Email the team');
    await shows(page, '.running .tool', 'Approve');
    await click(page, 'Stop');
    await shows(page, '.outcome', 'Not finished');
    await page.reload();
    await ask(page, 'Email the team');
    await click(page, 'Decline');
    await shows(page, '.answer', 'I have not sent it');
    expect(await page.locator('.answer').first().innerText()).to.equal(stopped);
  });

  it('shows a second user nothing of a conversation, even at its address', async () => {
    const alice = await open(url);
    await ask(alice, 'A secret email');
    await shows(alice, '.running .tool', 'Approve');
    const bob = await open(alice.url());
    await shows(bob, '#problem', 'not yours');
    expect(await bob.locator('#log').innerHTML()).to.equal('');
    await bob.getByRole('link', { name: 'New chat' }).click();
    await shows(bob, '#welcome', 'What can I do');
    expect(await bob.content()).not.to.include('A secret');
    await click(alice, 'Stop');
    await ended(alice);
  });

  it('talks to the endpoint that .env names, and survives an answer that is cut off', async () => {
    const email = { to: 'a@example.com', subject: '<b>Hi</b>', body: 'Hello' };
    const answers = [
      toolCall('sendEmail', email),
      { content: 'It has been', finish_reason: 'length' },
      { content: 'Yes, it was sent.' },
    ];
    model = await startModel(() => answers.shift()!);
    await darx.close();
    await app.signalGroup('SIGINT');
    writeFiles(cwd, { '.env': `LLM_URL=${model.settings.baseUrl}\nLLM_MODEL=stand-in\n` });
    await start();

    const page = await open(url);
    await ask(page, 'Write to a');
    await shows(page, '.tool', '<b>Hi</b>');
    await click(page, 'Approve');
    await shows(page, '.note', 'No whole answer');
    await ask(page, 'Was it sent?');
    await shows(page, '.answer', 'Yes, it was sent.');
    const roles = model.requests[2].messages.map(({ role }) => role);
    expect(roles).to.deep.equal(['system', 'user', 'assistant', 'tool', 'assistant', 'user']);
  });
});
