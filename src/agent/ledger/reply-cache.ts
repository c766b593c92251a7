/**
 * The reply cache. For each sender it keeps the highest serial taken, which reveals a retry, and
 * the replies that the sender has not acknowledged.
 *
 * It is bounded, so senders are forgotten, and then a retry would look new. Hence each message has
 * `sentAt`, its sender's time, and the cache keeps a watermark: the latest `sentAt` of any sender it
 * forgot. An unknown sender's message at or below that may have run before, and is refused. A wrong
 * clock can cause a refusal, but never a second run.
 */
import { invariant } from '../../base/assert.js';
import type { Limits } from '../../base/limits.js';
import { Queue } from '../../base/queue.js';
import { sizeOfReply, type Reply } from './entry.js';

type Cached = [serial: number, reply: NonNullable<Reply>];
const CachedField = { serial: 0, reply: 1 } as const;

/** What is kept of one sender. */
interface Session {
  /** The highest serial taken. */
  high: number;
  sentAt: number;
  /** In the order in which they were made, which is nearly that of their serials. */
  replies: Queue<Cached>;
}

export type ReplyCacheImage = [
  watermark: number,
  sessions: [sender: string, high: number, sentAt: number, replies: [number, Reply][]][],
];

/** A reply costs more than its bytes, or tiny ones could be kept by the million. */
const weigh = (reply: Reply): number => sizeOfReply(reply) + 128;

export class ReplyCache {
  watermark = 0;
  /** What the kept replies weigh. */
  bytes = 0;
  /** The sender heard from longest ago comes first. */
  private readonly sessions = new Map<string, Session>();
  private latest: string | undefined;

  constructor(
    private readonly limits: Limits,
    image?: ReplyCacheImage,
  ) {
    if (!image) return;
    const [watermark, sessions] = image;
    this.watermark = watermark;
    for (const [sender, high, sentAt, replies] of sessions) {
      this.sessions.set(sender, { high, sentAt, replies: new Queue() });
      for (const [serial, reply] of replies) this.remember(sender, serial, reply);
    }
  }

  get size(): number {
    return this.sessions.size;
  }

  classify(sender: string, serial: number, sentAt: number): 'new' | 'retry' | 'expired' {
    const session = this.sessions.get(sender);
    if (session) return serial > session.high ? 'new' : 'retry';
    return sentAt > this.watermark ? 'new' : 'expired';
  }

  replyTo(sender: string, serial: number): NonNullable<Reply> | undefined {
    const replies = this.sessions.get(sender)?.replies;
    for (let i = 0; replies && i < replies.length; i++) {
      const cached = replies.at(i)!;
      if (cached[CachedField.serial] === serial) return cached[CachedField.reply];
    }
    return undefined;
  }

  holdsReplies(sender: string): boolean {
    return Boolean(this.sessions.get(sender)?.replies.length);
  }

  take(sender: string, ack: number, serial: number, sentAt: number): void {
    let session = this.sessions.get(sender);
    if (sender !== this.latest || !session) {
      this.sessions.delete(sender);
      this.sessions.set(sender, (session ??= { high: 0, sentAt, replies: new Queue() }));
      this.latest = sender;
    }
    session.high = serial;
    if (sentAt > session.sentAt) session.sentAt = sentAt;
    this.release(session, ack);
    if (this.sessions.size > this.limits.senders) this.forget(this.sessions.keys().next().value!);
  }

  remember(sender: string, serial: number, reply: Reply): void {
    const session = this.sessions.get(sender);
    if (!session || reply === null) return;
    session.replies.push([serial, reply]);
    this.bytes += weigh(reply);
    if (this.bytes > this.limits.replyCacheBytes) this.shed();
  }

  acknowledge(sender: string, ack: number): void {
    const session = this.sessions.get(sender);
    if (session) this.release(session, ack);
  }

  image(): ReplyCacheImage {
    const rows = [...this.sessions];
    return [
      this.watermark,
      rows.map(([sender, { high, sentAt, replies }]) => [sender, high, sentAt, replies.toArray()]),
    ];
  }

  private release({ replies }: Session, ack: number): void {
    while (replies.length > 0 && replies.at(0)![CachedField.serial] <= ack) {
      this.bytes -= weigh(replies.shift()![CachedField.reply]);
    }
  }

  /** Drops the oldest values but keeps their senders, so a retry is still known as one. */
  private shed(): void {
    const target = this.limits.replyCacheBytes * 0.75;
    for (const { replies } of this.sessions.values()) {
      while (replies.length > 0 && this.bytes > target) {
        this.bytes -= weigh(replies.shift()![CachedField.reply]);
      }
      if (this.bytes <= target) return;
    }
  }

  private forget(sender: string): void {
    const session = this.sessions.get(sender);
    invariant(session, 'only a known sender is forgotten');
    this.release(session, Infinity);
    this.watermark = Math.max(this.watermark, session.sentAt);
    this.sessions.delete(sender);
  }
}
