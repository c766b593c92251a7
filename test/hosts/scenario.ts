// The run itself. It is process 1 of the namespaces that run.ts makes, and all others end with it.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'darx';
import { checkLinearizable, History } from 'darx/testing';
import type { Counter } from '../../agents/counter.js';
import { seededRandom } from '../../src/base/random.js';
import { until } from '../support/until.js';
import { buildNetwork, CLIENTS, HOSTS, partition, type Cut } from './network.js';
import { addressOf, makeCertificates, startEtcd, startServer } from './services.js';

const STRATEGIES = ['passive', 'active', 'quorum'] as const;
const PARTITION_MS = 8000;
const PATIENCE_MS = 120_000;

const both = (one: string, others: string[]): Cut[] =>
  others.flatMap((other): Cut[] => [
    [one, other],
    [other, one],
  ]);

const FAULTS: [string, (victim: string, others: string[]) => Cut[]][] = [
  ['is cut off from the other hosts', both],
  ['is cut off from hosts and clients', (victim, others) => both(victim, [...others, CLIENTS])],
  ['is cut off from one host', (victim, others) => both(victim, others.slice(0, 1))],
  ['hears the hosts, and is not heard', (victim, others) => others.map((to) => [victim, to])],
  [
    'and both others are all apart',
    (victim, [b, c]) => [...both(victim, [b!, c!]), ...both(b!, [c!])],
  ],
];

const [folder, rounds = '10', seed = '1'] = process.argv.slice(2);
const random = seededRandom(seed);

const waitFor = (goal: string, holds: () => boolean | Promise<boolean>) =>
  until(holds, { goal, timeoutMs: PATIENCE_MS, everyMs: 50 });

buildNetwork(folder!);
const tls = makeCertificates(folder!);
// Servers first, since they must wait for their name service.
for (const host of HOSTS) startServer(folder!, host);
await sleep(1000);
for (const host of HOSTS) startEtcd(folder!, host);
const clients = await Promise.all(
  HOSTS.map((host) => connect(addressOf(host), { tls, timeoutMs: PATIENCE_MS })),
);
const darx = clients[0]!;
await waitFor(
  'three servers',
  async () => (await darx.servers()).filter(({ up }) => up).length > 2,
);
const tasks = await Promise.all(
  STRATEGIES.map((strategy) => darx.startTask<Counter>('Counter', strategy, { strategy })),
);

const history = new History<{ agent: string; amount: number }, number>();
const callers = clients.flatMap((client) =>
  STRATEGIES.map((agent) => ({ agent, task: client.findTask<Counter>(agent), answers: 0 })),
);
let running = true;
const load = callers.map(async (caller) => {
  for (const { agent, task } = caller; running; await sleep(10)) {
    const amount = Math.floor(Math.random() * 3);
    const reply = await history.record({ agent, amount }, () => task.call.add(amount));
    if (reply !== undefined) caller.answers++;
  }
});

async function recovery(): Promise<void> {
  const before = callers.map(({ answers }) => answers);
  await waitFor('every caller', () => callers.every(({ answers }, i) => answers > before[i]! + 5));
  await waitFor('whole groups', async () => {
    const statuses = await Promise.all(tasks.map((task) => task.status()));
    return statuses.every(({ replicants }) => replicants.filter(({ inSync }) => inSync).length > 2);
  });
}

const answersOf = (name: string): number =>
  callers.reduce((sum, { agent, answers }) => sum + (agent === name ? answers : 0), 0);

await recovery();
for (let round = 0; round < Number(rounds); round++) {
  const [what, cutsOf] = FAULTS[round % FAULTS.length]!;
  const { leader } = await tasks[Math.floor(random() * tasks.length)]!.status();
  const others = HOSTS.filter((host) => host !== leader);
  const mend = partition(cutsOf(leader, others));
  const before = STRATEGIES.map(answersOf);
  await sleep(PARTITION_MS);
  const served = STRATEGIES.map((name, i) => `${name} ${answersOf(name) - before[i]!}`);
  const { dropped } = mend();
  assert(dropped > 0, 'The partition dropped nothing.');
  console.log(`${leader} ${what}: ${dropped} packets dropped; answers: ${served.join(', ')}`);
  await recovery();
}
running = false;
await Promise.all(load);

const { operations } = history;
const { ok, explanation } = checkLinearizable(
  {
    init: () => 0,
    step: (count, { amount }, reply) => [
      (reply ?? count + amount) === count + amount,
      count + amount,
    ],
    keyOf: ({ agent }) => agent,
  },
  operations,
);
const unknown = operations.filter(({ end }) => end === undefined).length;
const takeovers = (await darx.listTasks()).reduce((sum, { epoch }) => sum + epoch - 1, 0);
console.log(`${operations.length} calls, ${unknown} of unknown outcome, ${takeovers} new epochs.`);
console.log(explanation);
assert(takeovers > 0, 'No partition caused a takeover.');
process.exit(ok ? 0 : 1);
