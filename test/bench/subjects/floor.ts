/** Bare grpc-js: a client, a leader and two followers, with one frame to a turn of the event loop. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { payload } from '../measure.js';
import { openStream } from './floor-node.js';

export async function launchFloor() {
  const children = [];
  const start = async (followers) => {
    const child = fork(new URL('floor-node.js', import.meta.url), followers, { execArgv: [] });
    children.push(child);
    return `127.0.0.1:${(await once(child, 'message'))[0]}`;
  };
  const stream = openStream(await start(await Promise.all([start([]), start([])])));
  const waiting = [];
  let payloads = [];
  stream.on('data', ({ count }) => waiting.splice(0, count).forEach((resolve) => resolve()));
  const flush = () => {
    stream.write({ payloads });
    payloads = [];
  };
  return {
    write() {
      if (payloads.push(payload()) === 1) setImmediate(flush);
      return new Promise((resolve) => waiting.push(resolve));
    },
    async stop() {
      stream.cancel();
      await Promise.all(children.map((child) => (child.kill(), once(child, 'exit'))));
    },
  };
}
