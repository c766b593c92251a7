import { expect } from 'chai';
import { connect as dial } from 'node:net';
import { until } from '../support/until.js';
import { stage } from './support.js';

describe('a connection that is silent', () => {
  const s = stage();

  it('is given up if it has died without a word, and kept if only its agent is quiet', async () => {
    const { url } = await s.site();
    const quiet = s.page(url, 'alice');
    await quiet.client.task('Room', 'quiet').mirror();
    let requests = 0;
    let dead = false;
    const { room } = s.page(url, 'bob', async (to, init) => {
      const response = await fetch(to, init);
      if (requests++ > 0) return response;
      const wire = new TransformStream({
        transform: (chunk, controller) => void (dead || controller.enqueue(chunk)),
      });
      return new Response(response.body!.pipeThrough(wire), response);
    });
    const mirror = await room.mirror();
    dead = true;
    await s.room.call.say('lost on the way');
    await until(() => mirror.state.lines.length === 1);
    expect([requests, quiet.wire.sent.length]).to.deep.equal([2, 1]);
  });

  it('is cut off if its page has stopped reading, and holds little until then', async () => {
    const { url, server } = await s.site({ limits: { stallMs: 100 } });
    await s.room.call.shout(120, 100_000);
    const items = [{ name: s.room.name, action: 'subscribe', after: 0 }];
    const body = JSON.stringify({ page: 'p', items });
    const socket = dial(Number(new URL(url).port), '127.0.0.1').pause();
    s.defer(() => socket.destroy());
    const head = `Host: site\r\nUser: alice\r\nContent-Type: application/json\r\nContent-Length: ${body.length}`;
    socket.write(`POST /darx/events HTTP/1.1\r\n${head}\r\n\r\n${body}`);
    const accepted = await new Promise<typeof socket>((resolve) =>
      server.once('connection', resolve),
    );
    let most = 0;
    await until(() => ((most = Math.max(most, accepted.writableLength)), accepted.destroyed));
    expect(most).to.be.within(1, 150_000);
  });
});
