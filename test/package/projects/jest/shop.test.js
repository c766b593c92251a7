/* global expect, jest, test, describe */
const { DarxError } = require('darx');
const { DistributedQueue } = require('darx/blocks');
const { connect } = require('darx/browser');
const { gateway } = require('darx/gateway');
const { simulate, TestCluster } = require('darx/testing');
const { Shop, SoldOut } = require('./shop.js');

jest.setTimeout(60_000);

async function story(cluster) {
  const shop = await cluster.client.startTask(Shop, 'shop');
  await shop.call.order('socks');
  await cluster.crashLeaderOf(shop);
  const order = { item: 'socks', at: new Date(0) };
  expect(await shop.call.order('socks')).toStrictEqual({
    size: 5,
    stock: new Map([['socks', 1]]),
    orders: [order, order],
  });
  await expect(shop.call.order('hats')).rejects.toThrow(SoldOut);
  await expect(shop.call.steal()).rejects.toThrow(DarxError);
}

async function onRealCluster(options, work) {
  const cluster = await TestCluster.start(options);
  try {
    await work(cluster);
  } finally {
    await cluster.stop();
  }
}

describe.each([
  ['classes', [Shop]],
  ['a path', require.resolve('./shop.js')],
])('agents as %s', (_, agents) => {
  test('in a simulation', () => simulate({ agents, seeds: 2 }, story));
  test('over gRPC', () => onRealCluster({ agents }, story));
});

test('in child processes', () => onRealCluster({ agents: 'shop.js', backend: 'process' }, story));

test('agents in TypeScript, which Jest itself cannot load', () =>
  simulate({ agents: 'till.ts' }, async ({ client }) => {
    expect(await client.task('Till', 'one').call.add('socks')).toEqual(new Map([['socks', 1]]));
  }));

test('a block', () =>
  simulate({ agents: [Shop] }, async ({ client }) => {
    const queue = await DistributedQueue.open(client, 'jobs');
    await queue.add({ id: 1 });
    expect(await queue.remove()).toStrictEqual({ id: 1 });
    await queue.close();
  }));

test('a page and its gateway', () =>
  onRealCluster({ agents: [Shop], servers: 1 }, async ({ client }) => {
    const handle = gateway(client, { authorize: () => ({ caller: 'you' }) });
    const fetch = (url, init) => handle(new Request(url, init));
    const page = connect('http://127.0.0.1/darx', { fetch });
    const { stock } = await page.task('Shop', 'one').call.order('socks');
    expect(stock).toStrictEqual(new Map([['socks', 2]]));
    page.close();
  }));

test('a failing seed', async () => {
  const failing = simulate({ agents: [Shop], seed: 7 }, async () => expect(1).toBe(2));
  await expect(failing).rejects.toThrow(/Seed 7 failed: .*toBe/);
});
