import { expect } from 'chai';
import fc from 'fast-check';
import type { Clock } from '../../src/base/clock.js';
import type { Env } from '../../src/base/env.js';
import { DarxError } from '../../src/base/errors.js';
import { DEFAULT_LIMITS, FIXED_LIMITS } from '../../src/base/limits.js';
import { silentLog } from '../../src/base/logger.js';
import { pack, unpack } from '../../src/base/pack.js';
import { Link, type LinkEvents, type LinkKind, type Notice } from '../../src/transport/link.js';
import type { Pipe } from '../../src/transport/network.js';
import { failure } from './support.js';

const { heartbeatMs, suspectMinMs, suspectMaxMs, clientSilenceMs } = DEFAULT_LIMITS;

class FakeClock implements Clock {
  private time = 0;
  readonly timers = new Set<{ at: number; callback(): void }>();
  now = () => this.time;
  monotonic = () => this.time;

  after(ms: number, callback: () => void) {
    const timer = { at: this.time + ms, callback };
    this.timers.add(timer);
    return { cancel: () => void this.timers.delete(timer) };
  }

  defer(callback: () => void): void {
    this.after(0, callback);
  }

  /** Time passes, and no timer runs. */
  stall(ms: number): void {
    this.time += ms;
  }

  run(ms = 0): void {
    const end = this.time + ms;
    for (;;) {
      const [next] = [...this.timers].sort((a, b) => a.at - b.at);
      if (!next || next.at > end) break;
      this.timers.delete(next);
      this.time = Math.max(this.time, next.at);
      next.callback();
    }
    this.time = end;
  }
}

/** A link whose other end is the test. */
function setUp(kind: LinkKind = 'peer', events: LinkEvents = {}) {
  const clock = new FakeClock();
  const seen = { frames: [] as Notice[][], heartbeats: 0, pipeClosed: false, opened: 0 };
  const notices: Notice[] = [];
  const closes: string[] = [];
  const pipe = {
    events: undefined as Pipe['events'],
    backlog: 0,
    write: (frame: Uint8Array) =>
      frame.length ? seen.frames.push(unpack(frame)) : seen.heartbeats++,
    close: () => (seen.pipeClosed = true),
  };
  const env = { clock, limits: DEFAULT_LIMITS, log: silentLog } as unknown as Env;
  const link = new Link(env, pipe, kind, {
    opened: () => seen.opened++,
    notice: (notice) => notices.push(notice),
    closed: (error) => closes.push(error.code),
    ...events,
  });
  const beat = () => pipe.events!.frame(new Uint8Array(0));
  const receive = (...batch: Notice[]) => pipe.events!.frame(pack(batch));
  /** How long the link bears silence from now on. */
  const patience = () => {
    const start = clock.now();
    while (!link.closed && clock.now() - start < 2 * clientSilenceMs) clock.run(10);
    expect(closes).to.deep.equal(['TIMEOUT']);
    return clock.now() - start;
  };
  return { clock, link, pipe, seen, notices, closes, beat, receive, patience };
}

const justOver = (ms: number): [number, number] => [ms, ms + heartbeatMs];

describe('a link', () => {
  describe('batching', () => {
    it('sends all of one turn of the event loop in one frame', () => {
      const { clock, link, seen } = setUp();
      link.send(['a', 1]);
      link.send(['b']);
      expect(seen.frames).to.deep.equal([]);
      clock.run();
      link.send(['c']);
      clock.run();
      expect(seen.frames).to.deep.equal([[['a', 1], ['b']], [['c']]]);
    });

    it('sends a full frame early', () => {
      const { clock, link, seen } = setUp();
      for (const op of ['a', 'b', 'c']) link.send([op], 600_000);
      clock.run();
      expect(seen.frames).to.deep.equal([[['a'], ['b']], [['c']]]);
    });

    it('sends what waits when it closes, then nothing, and leaves no timer', () => {
      const { clock, link, seen, closes } = setUp();
      link.send(['last']);
      link.close();
      link.close();
      link.send(['late']);
      clock.run();
      expect(seen).to.deep.include({ frames: [[['last']]], pipeClosed: true });
      expect(closes).to.deep.equal(['UNAVAILABLE']);
      expect(clock.timers.size).to.equal(0);
    });

    it('delivers no more of a frame once it is closed', () => {
      const heard: string[] = [];
      const { receive } = setUp('peer', { notice: ([op], link) => (heard.push(op), link.close()) });
      receive(['a'], ['b']);
      expect(heard).to.deep.equal(['a']);
    });
  });

  describe('requests', () => {
    it('get their own answers and errors, in any order', async () => {
      const { link, receive } = setUp();
      const [first, second] = [link.request('get', 'a'), link.request('get', 'b')];
      receive(['answer', 2, 'B'], ['answer', 99, '?'], ['refusal', 1, 'CONFLICT', 'Taken.']);
      expect(await second).to.equal('B');
      expect((await failure('CONFLICT', () => first)).message).to.equal('Taken.');
    });

    it('are answered with what the handler returns or throws', async () => {
      const { clock, seen, receive } = setUp('peer', {
        async request(op, body) {
          if (op === 'echo') return body;
          throw op === 'known' ? new DarxError('CONFLICT', 'Taken.') : new Error('Oops.');
        },
      });
      receive(['ask', 1, 'echo', 7], ['ask', 2, 'known'], ['ask', 3, 'other']);
      await new Promise(setImmediate);
      clock.run();
      expect(seen.frames.flat()).to.have.deep.members([
        ['answer', 1, 7],
        ['refusal', 2, 'CONFLICT', 'Taken.'],
        ['refusal', 3, 'INTERNAL', 'Oops.'],
      ]);
    });

    it("fail with the pipe's error when it breaks, and at once afterwards", async () => {
      const { link, pipe } = setUp();
      const waiting = link.request('get');
      pipe.events!.closed(new DarxError('UNAUTHENTICATED', 'No.'));
      await failure('UNAUTHENTICATED', () => waiting);
      await failure('UNAVAILABLE', () => link.request('get'));
    });

    it('fail as UNAVAILABLE when the other end falls silent', async () => {
      const { link, patience } = setUp();
      const waiting = link.request('get');
      patience();
      await failure('UNAVAILABLE', () => waiting);
    });
  });

  describe('silence', () => {
    it('is broken by a heartbeat only when nothing else was sent', () => {
      const { clock, link, seen, beat } = setUp();
      for (let n = 0; n < 10; n++) {
        clock.run(heartbeatMs);
        beat();
      }
      expect(seen).to.include({ heartbeats: 11, opened: 1 });
      for (let n = 0; n < 100; n++) {
        link.send(['work']);
        clock.run(heartbeatMs / 10);
        beat();
      }
      expect(seen).to.include({ heartbeats: 11, pipeClosed: false });
    });

    it('is borne long before the first word, and briefly after it', () => {
      expect(setUp().patience()).to.be.within(...justOver(suspectMaxMs));
      const { beat, patience } = setUp();
      beat();
      expect(patience()).to.be.within(...justOver(suspectMinMs));
    });

    it('ends at the deadline, wherever that falls between two heartbeats', () => {
      for (const offsetMs of [10, heartbeatMs / 2, heartbeatMs - 10]) {
        const { clock, beat, patience } = setUp();
        clock.run(offsetMs);
        beat();
        expect(patience()).to.be.within(suspectMinMs, suspectMinMs + 10);
      }
    });

    it('is borne longer from an end that has been late', () => {
      const { clock, beat, patience } = setUp();
      beat();
      clock.run(heartbeatMs + 400);
      beat();
      expect(patience()).to.be.within(...justOver(heartbeatMs + 3 * 400));
    });

    it('is borne long from a client, which beats often enough for that', () => {
      const server = setUp('to-client');
      server.beat();
      expect(server.patience()).to.be.within(...justOver(clientSilenceMs));
      const client = setUp('to-server');
      while (client.clock.now() < clientSilenceMs) {
        client.beat();
        client.clock.run(heartbeatMs);
      }
      expect(client.seen.heartbeats).to.be.within(5, 7);
    });

    it('does not include the time in which a large frame arrives', () => {
      const { clock, link, pipe } = setUp();
      while (clock.now() < 2 * suspectMaxMs) {
        pipe.events!.progress();
        clock.run(heartbeatMs);
      }
      expect(link.closed).to.equal(false);
    });

    it("does not include this process's own stall", () => {
      const { clock, link, beat, patience } = setUp();
      beat();
      clock.stall(30_000);
      clock.run();
      expect(link.closed).to.equal(false);
      expect(patience()).to.be.within(...justOver(suspectMinMs - heartbeatMs));
    });

    it('is excused for as long as the other end said it is busy, up to a minute', () => {
      for (const [asked, borne] of [
        [3000, 3000],
        [Infinity, 60_000],
        ['soon', suspectMinMs],
      ] as const) {
        const { receive, patience } = setUp();
        receive(['busy', asked]);
        expect(patience()).to.be.within(...justOver(borne));
      }
    });

    it('counts as before once the other end is no longer busy', () => {
      const { clock, receive, patience } = setUp();
      receive(['busy', 10_000]);
      clock.run(3000);
      receive(['busy', 0]);
      expect(patience()).to.be.within(...justOver(suspectMinMs));
    });
  });

  describe('a bad other end', () => {
    it('is dropped if it talks and does not read', () => {
      const { clock, pipe, closes, beat } = setUp();
      pipe.backlog = FIXED_LIMITS.frameBytes + 1;
      beat();
      clock.run(heartbeatMs);
      expect(closes).to.deep.equal(['UNAVAILABLE']);
    });

    it('is dropped for a malformed frame, of which nothing is delivered', () => {
      const truncated = pack([['a', 'long text']]).subarray(0, 6);
      const endless = Buffer.from([0xdd, 0xff, 0xff, 0xff, 0xff]);
      const misshapen = ['text', 7, null, {}, ['a'], [[]], [['a'], [1]]].map(pack);
      for (const frame of [truncated, endless, ...misshapen]) {
        const { pipe, seen, notices, closes } = setUp();
        pipe.events!.frame(frame);
        expect([closes, notices, seen.pipeClosed]).to.deep.equal([['PROTOCOL'], [], true]);
      }
    });

    it('disturbs no other link, whatever bytes it sends', () => {
      const bystander = setUp();
      const harmless = fc.property(fc.uint8Array({ maxLength: 24 }), (frame) => {
        setUp().pipe.events!.frame(frame);
        bystander.receive(['note', { key: ['value'] }]);
        expect(bystander.notices.pop()).to.deep.equal(['note', { key: ['value'] }]);
      });
      fc.assert(harmless, { seed: 1, numRuns: 1000 });
    });

    it('is dropped if its notice cannot be handled, unless the fault is ours', () => {
      const throwing = (error: Error) =>
        setUp('peer', {
          notice() {
            throw error;
          },
        });
      const theirs = throwing(new TypeError('not iterable'));
      theirs.receive(['a']);
      expect(theirs.closes).to.deep.equal(['PROTOCOL']);
      expect(() => throwing(new DarxError('INTERNAL', 'Bug.')).receive(['a'])).to.throw('Bug.');
    });
  });
});
