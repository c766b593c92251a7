import { expect } from 'chai';
import { TaskShell, encodeValue } from 'darx';
import { simulate } from 'darx/testing';
import { Packr } from 'msgpackr';
import { CALL } from '../../src/agent/ledger/entry.js';
import { ReplyCache } from '../../src/agent/ledger/reply-cache.js';
import { systemClock } from '../../src/base/clock.js';
import { DEFAULT_LIMITS, FIXED_LIMITS } from '../../src/base/limits.js';
import { Sender } from '../../src/client/sender.js';
import { Link } from '../../src/transport/link.js';
import { failureOf, refused } from '../support/failure.js';

class Desk extends TaskShell {
  state = { text: '' };
  write(text) {
    this.state.text = text;
    this.ctx.publish('written');
  }
  async wait() {
    await this.ctx.effect('wait', () => new Promise(() => {}));
  }
}

const story = (title, limits, scenario) =>
  it(title, () =>
    simulate({ agents: [Desk], varyLimits: false, limits }, async (cluster) =>
      scenario(cluster, await cluster.client.startTask(Desk, 'desk')),
    ),
  );

const groupOn = (cluster, server) =>
  cluster.processes.server(server).life.service.runtime.groups.named('desk');

/** Sends the leader one frame that no darx client would make. */
async function sendRaw(cluster, noticesFor) {
  const { router } = await cluster.connect();
  const [{ gid }, { link }] = await router.leader('desk', { attempt: 0, after: 0 });
  link.pipe.write(new Packr({ structuredClone: true }).pack(noticesFor(gid)));
  await cluster.sleep(100);
}

const submitting = (extras) => (gid) => [
  ['open', 1, gid, 'odd'],
  ['submit', 1, 0, [1, 2, 3].map((n) => [n, 1, CALL, 'wait', encodeValue([]), extras()])],
];

describe('memory stays bounded', () => {
  story('when a backup keeps a small part of a large frame', {}, async (cluster, desk) => {
    await desk.call.write('x'.repeat(500_000));
    for (const server of cluster.servers) {
      const event = groupOn(cluster, server).replicant.machine.ledger.events.get(1);
      expect(event.buffer.byteLength).to.be.below(100_000);
    }
  });

  story('when callers come again and again during a long takeover', {}, async (cluster, desk) => {
    const leader = await cluster.leaderOf(desk);
    const group = groupOn(cluster, leader);
    await cluster.slowDisk(leader, 9000);
    group.leader.stepDown();
    await refused(desk.with({ timeoutMs: 8000 }).call.write('x'), 'TIMEOUT');
    expect(group.role.kind).to.equal('recovering');
    expect(group.role.waiters.size).to.be.at.most(1);
  });

  story('when messages time out behind one that waits', {}, async (cluster) => {
    const { router } = cluster.client;
    const sender = new Sender(router, '@patient', true);
    const stream = sender.streamTo('desk');
    await cluster.isolate(cluster.client);
    await cluster.breakStreams(cluster.client);
    for (let serial = 1; serial <= 1000; serial++) {
      const timeoutMs = serial > 1 ? 1 : undefined;
      sender.submit(stream, [serial, 1, CALL, 'wait', encodeValue([]), null], timeoutMs, () => {});
      await cluster.sleep(2);
    }
    expect(stream['waiting'].length).to.be.below(100);
    sender.close();
  });

  story('when controls pile up behind a turn', { mailboxMessages: 5 }, async (cluster, desk) => {
    desk.call.wait().catch(() => {});
    const controls = Array.from({ length: 20 }, () =>
      failureOf(desk.with({ timeoutMs: 5000 }).setCriticality(1)),
    );
    expect((await Promise.all(controls)).at(-1)).to.include({ code: 'MAILBOX_FULL' });
    expect((await desk.status()).mailbox).to.equal(10);
  });

  story('when messages are mostly trimmings', { mailboxBytes: 10_000 }, async (cluster, desk) => {
    await sendRaw(
      cluster,
      submitting(() => ({ trace: { baggage: 'x'.repeat(8000) }, junk: 'x'.repeat(100_000) })),
    );
    const { mailbox } = groupOn(cluster, await cluster.leaderOf(desk)).leader.runner.agent.ledger;
    expect(mailbox.length).to.equal(1);
    expect(mailbox.first.message[5]).to.have.keys('trace');
  });

  it('when a sender never acknowledges its tiny replies', () => {
    const sessions = new ReplyCache({ ...DEFAULT_LIMITS, replyCacheBytes: 10_000 });
    for (let serial = 1; serial <= 5000; serial++) {
      sessions.take('mute', 0, serial, 1);
      sessions.remember('mute', serial, encodeValue(1));
    }
    expect(sessions.image()[1][0][3].length).to.be.below(100);
  });

  describe('on a link', () => {
    const large = new Uint8Array(1024 * 1024);
    const env = { clock: systemClock, limits: DEFAULT_LIMITS };
    let pipe, frames;

    beforeEach(() => {
      frames = [];
      const write = ({ length }) => frames.push(length) && (pipe.backlog += length);
      pipe = { backlog: 0, write, close() {} };
    });

    it('whose other end asks for much at once and reads nothing', async () => {
      pipe.backlog = 2 * FIXED_LIMITS.frameBytes;
      const error = await new Promise((closed) => {
        const link = new Link(env, pipe, 'to-client', { closed });
        for (let i = 0; i < 20; i++) link.send(['reply', large], large.length);
      });
      expect(error.message).to.match(/does not read/);
      expect(frames.filter(Boolean)).to.have.length(1);
    });

    it('that answers many requests with large lists', async () => {
      const link = new Link(env, pipe, 'to-client', { request: () => ({ changes: [large] }) });
      pipe.events.frame(new Packr().pack([1, 2, 3, 4].map((id) => ['ask', id, 'mirror', null])));
      await new Promise(setImmediate);
      link.close();
      expect(Math.max(...frames)).to.be.within(large.length, 2 * large.length);
    });
  });
});

describe('a server outlives a value that it could not pack again', () => {
  const cycle = () => {
    const value = {};
    return Object.assign(value, { value });
  };
  for (const [where, notices] of Object.entries({
    'in a message': submitting(cycle),
    'as the id of a request': () => [['ask', cycle(), 'stats', null]],
    'as the id of a port': () => [['open', cycle(), 'none', 'odd']],
  })) {
    story(where, {}, async (cluster, desk) => {
      await sendRaw(cluster, notices);
      expect((await desk.status()).epoch).to.equal(1);
    });
  }
});
