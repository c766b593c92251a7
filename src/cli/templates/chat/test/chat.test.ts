import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { TestCluster } from 'darx/testing';
import { Chat } from '../agents/chat.js';
import { approvalSignal, readAnswer, type Part } from '../agents/exchange.js';

// These tests talk to the script.
delete process.env.LLM_URL;

let cluster: TestCluster;
before(async () => (cluster = await TestCluster.start({ agents: [Chat], servers: 3 })));
after(() => cluster.stop());

const textOf = (parts: Part[]) => parts.map((part) => ('text' in part ? part.text : '')).join('');

async function ask(key: string, question: string) {
  const chat = cluster.client.task(Chat, key);
  await chat.call.ask(question);
  const exchange = async () => (await chat.readState()).exchanges[0]!;
  const job = chat.job((await exchange()).job);
  const live = { parts: [] as Part[] };
  const read = readAnswer(job, (parts) => (live.parts = parts));
  const kept = async () => {
    await read;
    await cluster.until(async () => (await exchange()).end);
    return exchange();
  };
  return { chat, job, live, kept };
}

test('sends an email only once it is approved', async () => {
  const { chat, live, kept } = await ask('mail', 'Email the team.');
  const call = await cluster.until(() => live.parts.find((part) => 'toolCallId' in part));
  await chat.signal(approvalSignal(0, call.toolCallId), true);
  assert.match(textOf((await kept()).parts), /It is on its way\.$/);
});

test('keeps what was said before a stop', async () => {
  const { job, live, kept } = await ask('stop', 'Hello');
  await cluster.until(() => textOf(live.parts).startsWith('I am'));
  await job.cancel();
  const { end, parts } = await kept();
  assert.equal(end, 'cancelled');
  assert.match(textOf(parts), /^I am/);
});

test('answers whole and once, though its leader crashes in mid-sentence', async () => {
  const { chat, live, kept } = await ask('crash', 'Hello');
  await cluster.until(() => textOf(live.parts).startsWith('I am a script'));
  await cluster.crashLeaderOf(chat);
  const { end, parts } = await kept();
  assert.equal(end, 'done');
  assert.match(textOf(parts), /^I am a script (?!.*I am a script).* only once\.$/);
});
