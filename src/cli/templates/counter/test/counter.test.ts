import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TestCluster } from 'darx/testing';
import { Counter } from '../agents/counter.js';

test('counts every call once, though its leader crashes', async (t) => {
  const cluster = await TestCluster.start({ agents: [Counter], servers: 3 });
  t.after(() => cluster.stop());
  const hits = await cluster.client.startTask(Counter, 'hits');

  const calls = Array.from({ length: 100 }, () => hits.call.add(1));
  await cluster.crashLeaderOf(hits);
  await Promise.all(calls);

  assert.equal(await hits.call.get(), 100);
});
