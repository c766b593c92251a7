import { expect } from 'chai';
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../support/until.js';
import { stage } from './support.js';

describe('pages whose connections keep breaking', () => {
  const s = stage();

  it('keep their order among slow calls, on two gateways and through a takeover', async () => {
    const sites = [await s.site(), await s.site({}, await s.cluster.connect())];
    const anySite = () => sites[Math.floor(Math.random() * sites.length)];
    const linesOf = (user: string) => Array.from({ length: 120 }, (_, i) => `${user} ${i}`);
    const users = ['alice', 'bob', 'carol'];
    const pages = await Promise.all(
      users.map(async (user) => {
        const { room } = s.page('', user, (path, init) => fetch(anySite().url + path, init));
        const [events, sizes] = [[] as unknown[], [] as number[]];
        await room.subscribe((event) => events.push(event));
        const mirror = await room.mirror({ onChange: () => sizes.push(mirror.state.lines.length) });
        return { user, room, events, sizes, mirror };
      }),
    );
    const storm = setInterval(() => anySite().server.closeAllConnections(), 120);
    s.defer(() => clearInterval(storm));
    const answers: Promise<unknown>[] = [];
    await Promise.all(
      pages.map(async ({ user, room }) => {
        for (const [i, line] of linesOf(user).entries()) {
          if (i % 15 === 0) answers.push(room.call.sayAfter(100, line));
          else answers.push([room.call, room.send, room.begin][i % 3].say(line));
          if (line === 'bob 60') await s.cluster.crashLeaderOf(s.room);
          await sleep(40 * Math.random());
        }
      }),
    );
    clearInterval(storm);
    await Promise.all(answers);
    await s.room.call.say('end');
    const { lines } = await s.room.readState();
    for (const { user, events, sizes, mirror } of pages) {
      expect(lines.filter((line) => line.startsWith(user))).to.deep.equal(linesOf(user));
      await mirror.sync();
      await until(() => events.length >= lines.length);
      expect([events, mirror.state.lines]).to.deep.equal([lines, lines]);
      expect(sizes).to.deep.equal([...new Set(sizes)].sort((a, b) => a - b));
    }
  });
});
