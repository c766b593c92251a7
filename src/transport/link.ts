/**
 * A link carries notices and requests over a pipe. All that one tick of the event loop sends goes
 * in one frame, because gRPC costs by the frame. A pipe can die without a word, so a link keeps its
 * own heartbeat and closes itself when the other end is silent for too long.
 */
import { messageOf } from '../base/assert.js';
import type { Timer } from '../base/clock.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { FIXED_LIMITS } from '../base/limits.js';
import { pack, unpack } from '../base/pack.js';
import { AdaptiveDeadline } from './deadline.js';
import { LinkRequests } from './link-requests.js';
import type { Pipe } from './network.js';

/** An operation's name, then its arguments. */
export type Notice = readonly [op: string, ...args: unknown[]];
export const NOTICE_OP = 0;

export interface LinkEvents {
  /** The first sign of life from the other end. */
  opened?(link: Link): void;
  /** A throw closes the link. */
  notice?(notice: Notice, link: Link): void;
  /** The result, awaited, or the error goes back to the one who asked. */
  request?(op: string, body: unknown, link: Link): unknown;
  /** Called again and again while the link `isQuiet`. */
  quiet?(link: Link): void;
  /** Called once, whoever closed. The code is TIMEOUT if the other end fell silent. */
  closed?(error: DarxError, link: Link): void;
}

/**
 * Whom a link joins. A server is patient with its clients, and they rarely send heartbeats. On a
 * voucher's link both ends are patient, and both rarely send any.
 */
export type LinkKind = 'peer' | 'to-server' | 'to-client' | 'voucher';

const HEARTBEAT = new Uint8Array(0);
/** A frame is sent early once it holds this much, so that frames stay bounded. */
const FULL_FRAME_BYTES = 1024 * 1024;
const MOST_BUSY_MS = 60_000;
/**
 * Heartbeats are twice as frequent for this long after a notice, and expected so for a third of it.
 * So a link in use has a shorter deadline, and an idle one costs no more for that.
 */
const IN_USE_MS = 1500;
/** The first wait between two calls of `quiet`. */
const QUIET_AGAIN_MS = 10;

function isNotice(value: unknown): value is Notice {
  return Array.isArray(value) && typeof value[NOTICE_OP] === 'string';
}

export class Link {
  /** Whether the other end has been heard from. */
  opened = false;
  closed = false;
  /** Silence to bear whatever the deadline says. */
  patienceMs = 0;
  /** Whether the other end may hold this one to `frozenMs`, and whether this one holds it to that. */
  punctual = false;
  vouched = false;
  private batch: Notice[] = [];
  private batchBytes = 0;
  private flushDue = false;
  /** So much is unread that nothing more is written. The next check closes the link. */
  private overrun = false;
  private readonly requests = new LinkRequests(this);
  private deadline!: AdaptiveDeadline;
  /** The time between two checks, and the idle time after which a check sends a heartbeat. */
  private checkMs!: number;
  private beatMs!: number;
  /** When a frame of notices last left, and last came. */
  private sentAt = -Infinity;
  private receivedAt = -Infinity;
  private lapsedAt = -Infinity;
  /** How much of the present silence has been excused. */
  private excusedMs = 0;
  private timer: Timer;
  private checkDueAt: number;
  private heardAt: number;
  private wroteAt: number;
  private graceUntil = 0;

  constructor(
    private readonly env: Env,
    private readonly pipe: Pipe,
    private kind: LinkKind,
    public events: LinkEvents,
  ) {
    const { heartbeatMs } = env.limits;
    this.become(kind);
    this.heardAt = this.wroteAt = env.clock.monotonic();
    this.checkDueAt = this.heardAt + heartbeatMs;
    this.timer = env.clock.after(heartbeatMs, this.check);
    pipe.events = {
      frame: (bytes) => this.receive(bytes),
      progress: () => {
        this.hear();
        // An answer may be behind the large frame that is coming in.
        this.requests.noteProgress();
      },
      closed: (error) => this.end(error),
    };
    pipe.write(HEARTBEAT);
  }

  /** Whether the last sign of life was another's word for it. */
  get excused(): boolean {
    return this.excusedMs > 0;
  }

  /** Whether the other end has been silent for so long that its peers may know why. */
  get isQuiet(): boolean {
    const now = this.env.clock.monotonic();
    return this.opened && now - this.heardAt >= this.env.limits.frozenMs && now > this.graceUntil;
  }

  /** For the end that learns only from the first notice who has dialled. */
  become(kind: LinkKind): void {
    const { heartbeatMs, suspectMinMs, suspectMaxMs, clientSilenceMs } = this.env.limits;
    const rareMs = clientSilenceMs / 6;
    this.kind = kind;
    this.checkMs = kind === 'voucher' ? rareMs : heartbeatMs;
    this.beatMs = kind === 'to-server' ? rareMs : this.checkMs / 2;
    this.deadline =
      kind === 'to-client' || kind === 'voucher'
        ? new AdaptiveDeadline(clientSilenceMs, clientSilenceMs, clientSilenceMs)
        : new AdaptiveDeadline(heartbeatMs, suspectMinMs, suspectMaxMs);
  }

  /** Whether this end has just been silent for so long that the other may have hung up for it. */
  get lapsed(): boolean {
    const now = this.env.clock.monotonic();
    this.noteLapse(now);
    return now - this.lapsedAt < this.env.limits.suspectMinMs;
  }

  /** Lengthens the deadline for a while, as a silence that was just borne would. */
  expectStalls(): void {
    this.deadline.observe(this.env.limits.suspectMinMs);
  }

  /** Somebody says that the other end lives. That stands in for up to `mostMs` of its silence. */
  excuse(mostMs: number): void {
    if (this.excusedMs > mostMs) return;
    this.excusedMs += this.endSilence();
    this.requests.noteProgress();
  }

  /** `bytes` is the notice's rough size, where it can be large. Does nothing on a closed link. */
  send(notice: Notice, bytes = 0): void {
    if (this.closed || this.overrun) return;
    this.batch.push(notice);
    this.batchBytes += bytes + 32;
    if (this.batchBytes >= FULL_FRAME_BYTES) this.flush();
    else if (!this.flushDue) {
      this.flushDue = true;
      this.env.clock.defer(this.flush);
    }
  }

  /** Rejects with the other end's error, or with UNAVAILABLE if the link closes first. */
  request<T>(op: string, body?: unknown, bytes = 0): Promise<T> {
    return this.requests.ask(op, body, bytes);
  }

  /** Asks the other end to bear up to `ms` of silence from now on; 0 takes that back. */
  announceBusy(ms: number): void {
    this.send(['busy', ms]);
  }

  /** Writes the frame now, and not at the end of this tick of the event loop. */
  readonly flush = (): void => {
    this.flushDue = false;
    if (this.closed || this.batch.length === 0) return;
    const frame = pack(this.batch);
    this.batch = [];
    this.batchBytes = 0;
    const now = this.env.clock.monotonic();
    this.noteLapse(now);
    this.wroteAt = this.sentAt = now;
    if (this.punctual && this.checkDueAt > now + this.checkMs / 2) {
      this.timer.cancel();
      this.checkIn(this.checkMs / 2, now);
    }
    this.requests.noteWritten(frame.length);
    this.pipe.write(frame);
    this.overrun ||= this.pipe.backlog > 2 * FIXED_LIMITS.frameBytes;
  };

  close(error = new DarxError('UNAVAILABLE', 'The connection was closed.')): void {
    if (this.closed) return;
    this.flush();
    this.pipe.close();
    this.end(error);
  }

  private end(error: DarxError): void {
    if (this.closed) return;
    this.closed = true;
    this.timer.cancel();
    const broken = error.code === 'TIMEOUT' ? new DarxError('UNAVAILABLE', error.message) : error;
    this.requests.rejectAll(broken);
    this.events.closed?.(error, this);
  }

  private readonly check = (): void => {
    const { clock, limits } = this.env;
    const now = clock.monotonic();
    this.noteLapse(now);
    if (this.kind === 'peer') this.setDeadline();
    // Time that this process spent stalled is not held against the other end.
    this.heardAt = Math.min(now, this.heardAt + Math.max(0, now - this.checkDueAt));
    const silentMs = now - this.heardAt;
    const bearableMs = this.opened
      ? Math.max(this.deadline.ms, this.patienceMs)
      : limits.suspectMaxMs;
    if (silentMs > bearableMs && now > this.graceUntil) {
      return this.close(new DarxError('TIMEOUT', `No answer for ${Math.round(silentMs)} ms.`));
    }
    if (this.overrun || this.pipe.backlog > FIXED_LIMITS.frameBytes) {
      return this.close(new DarxError('UNAVAILABLE', 'The other end does not read.'));
    }
    const speaks = now > this.graceUntil && silentMs <= this.deadline.ms;
    if (this.kind === 'to-server' && (speaks || !this.opened) && this.requests.isUnheard(limits)) {
      return this.close(new DarxError('TIMEOUT', 'The server does not hear this client.'));
    }
    if (now - this.wroteAt >= (this.punctual ? this.gapMs() - 1 : this.beatMs)) {
      this.wroteAt = now;
      this.pipe.write(HEARTBEAT);
    }
    // A deadline that falls between two checks gets one of its own.
    const leftMs = silentMs > bearableMs ? Infinity : bearableMs - silentMs + 1;
    let ms = Math.min(this.punctual ? this.wroteAt + this.gapMs() - now : this.checkMs, leftMs);
    if (this.events.quiet) {
      const quietMs = silentMs - limits.frozenMs;
      ms = Math.min(ms, quietMs < 0 ? Math.ceil(-quietMs) : Math.max(QUIET_AGAIN_MS, quietMs / 4));
    }
    this.checkIn(ms, now);
    if (this.events.quiet && this.isQuiet) this.events.quiet(this);
  };

  private checkIn(ms: number, now: number): void {
    this.checkDueAt = now + ms;
    this.timer = this.env.clock.after(ms, this.check);
  }

  /** The longest that a punctual end leaves between its last write and the next. */
  private gapMs(): number {
    return this.wroteAt - this.sentAt < IN_USE_MS ? this.checkMs / 2 : this.checkMs;
  }

  private setDeadline(): void {
    const { heartbeatMs, frozenMs, suspectMinMs } = this.env.limits;
    const inUse = this.heardAt - this.receivedAt < IN_USE_MS / 3;
    if (!this.vouched) this.deadline.expect(heartbeatMs, suspectMinMs);
    else if (inUse) this.deadline.expect(heartbeatMs / 2, frozenMs);
    else this.deadline.expect(heartbeatMs, frozenMs + heartbeatMs / 2);
  }

  private noteLapse(now: number): void {
    const lateMs = now - this.wroteAt - this.gapMs();
    if (this.punctual && lateMs > this.env.limits.frozenMs / 2) this.lapsedAt = now;
  }

  /** Gives its length. One that was to be borne says nothing of the network's jitter. */
  private endSilence(): number {
    const now = this.env.clock.monotonic();
    const silentMs = now - this.heardAt;
    if (this.opened && now > this.graceUntil && !this.patienceMs) this.deadline.observe(silentMs);
    this.heardAt = now;
    return silentMs;
  }

  private hear(): void {
    this.endSilence();
    this.excusedMs = 0;
    if (this.opened || this.closed) return;
    this.opened = true;
    this.events.opened?.(this);
  }

  private receive(frame: Uint8Array): void {
    this.hear();
    if (frame.length === 0) return;
    this.receivedAt = this.heardAt;
    this.requests.noteProgress();
    try {
      const notices = unpack<unknown>(frame);
      if (!Array.isArray(notices) || !notices.every(isNotice)) {
        throw new Error('it is not a list of notices');
      }
      for (const notice of notices) {
        if (this.closed) return;
        this.dispatch(notice);
      }
    } catch (error) {
      // A broken invariant is this process's own fault, and hanging up would only hide it.
      if (error instanceof DarxError && error.code === 'INTERNAL') throw error;
      const message = `Closed a connection that sent a malformed frame: ${messageOf(error)}`;
      this.env.log.error(message);
      this.close(new DarxError('PROTOCOL', message, { cause: error }));
    }
  }

  private dispatch(notice: Notice): void {
    switch (notice[NOTICE_OP]) {
      case 'ask': {
        const [, id, op, body] = notice;
        if (!Number.isInteger(id)) throw new Error('a request has no number');
        void this.requests.answer(id as number, () => this.serve(op as string, body));
        return;
      }
      case 'answer': {
        const [, id, result] = notice;
        return this.requests.settle(id, result);
      }
      case 'refusal': {
        const [, id, code, text] = notice;
        return this.requests.settle(id, undefined, { code, text });
      }
      case 'busy': {
        const [, ms] = notice;
        this.graceUntil = this.heardAt + Math.min(Number(ms) || 0, MOST_BUSY_MS);
        return;
      }
      default:
        if (!this.events.notice) throw new Error('no notice is expected here');
        this.events.notice(notice, this);
    }
  }

  private serve(op: string, body: unknown): unknown {
    if (!this.events.request) throw new DarxError('UNSUPPORTED', 'No request is expected here.');
    return this.events.request(op, body, this);
  }
}
