/** Many pages follow one room through one gateway, on disk. */
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { each, payload, until } from '../measure.js';
import { launchDarx } from '../subjects/darx.js';

const PAGES = 1000;
const CHANGE_EVERY_MS = 50;
const CHANGES = 100;
const MOST_RUNS = 3;

/** The machine's monotonic clock, which the agents' processes share. */
const now = () => Number(process.hrtime.bigint()) / 1e6;

/**
 * The request that darx/browser makes for a mirror. Its frames are only searched for the lines' times,
 * since the work of a thousand browsers is not done on the gateway's machine.
 */
async function follow(port: number, user: string, onLine: (at: number) => void) {
  const headers = { 'content-type': 'application/json', user };
  const asked = request({ host: '127.0.0.1', port, path: '/events', method: 'POST', headers });
  const items = [{ action: 'mirror', name: 'Room/lobby', start: true }];
  const [response] = await once(asked.end(JSON.stringify({ page: user, items })), 'response');
  assert.equal(response.statusCode, 200);
  let rest = '';
  response.on('error', () => {});
  response.setEncoding('utf8').on('data', (text: string) => {
    const frames = (rest + text).split('\n\n');
    rest = frames.pop()!;
    for (const frame of frames)
      for (const [, at] of frame.matchAll(/"at":([\d.]+)/g)) onLine(Number(at));
  });
}

export async function gateway(results, runs, keep) {
  const darx = keep(await launchDarx({ disk: true }));
  const addresses = (await darx.client.servers()).map(({ address }) => address);
  const child = fork(new URL('../subjects/gateway.js', import.meta.url), addresses, {
    execArgv: [],
  });
  keep({ stop: () => child.kill() && once(child, 'exit') });
  const [{ port }] = await once(child, 'message');
  const cpuMs = async () => {
    child.send('cpu');
    const [{ user, system }] = await once(child, 'message');
    return (user + system) / 1000;
  };

  const room = darx.client.task('Room', 'lobby');
  await room.call.say(payload());
  let delays: number[] = [];
  await each(PAGES, (i) => follow(port, `user ${i}`, (at) => delays.push(now() - at)), 32);
  await until(() => delays.length === PAGES);
  const talk = async () => {
    delays = [];
    const calls: unknown[] = [];
    for (const began = now(); calls.length < CHANGES;) {
      await sleep(Math.max(0, began + calls.length * CHANGE_EVERY_MS - now()));
      calls.push(room.call.say(payload()));
    }
    await Promise.all(calls);
    await until(() => delays.length >= PAGES * CHANGES);
    assert.equal(delays.length, PAGES * CHANGES, 'What was delivered is not what was said.');
    return delays.sort((a, b) => a - b);
  };

  // One at a time, since a gateway that is behind joins changes, and so would seem cheaper.
  const costOfChange = async (count = 20) => {
    const before = await cpuMs();
    for (let i = 0; i < count; i++) {
      delays = [];
      await room.call.say(payload());
      await until(() => delays.length === PAGES);
    }
    return ((await cpuMs()) - before) / count;
  };

  const named = (measure: string) => `${measure}, 1,000 pages`;
  await talk();
  for (let run = 0; run < Math.min(runs, MOST_RUNS); run++) {
    results.add(named('gateway CPU ms a change'), await costOfChange());
    const sorted = await talk();
    results.add(named('p50 ms'), sorted[sorted.length >> 1]);
    results.add(named('p99 ms'), sorted[Math.floor(0.99 * sorted.length)]);
  }
  results.aim(named('p99 ms'), undefined, '≤', 100);
}
