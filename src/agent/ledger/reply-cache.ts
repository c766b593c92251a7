/**
 * The reply cache. For each sender it keeps the highest serial taken, which exposes a retry, and
 * the replies that the sender has not acknowledged.
 *
 * It is bounded, so senders are forgotten, and then a retry would look new. Hence each message has
 * a stamp, its sender's time, and the cache keeps the highest stamp of any sender it forgot. A
 * stranger's message at or below that watermark may have run before, and is refused. A wrong clock
 * can cause a refusal, but never a second run.
 */
import type { Limits } from '../../base/limits.js';
import { Queue } from '../../base/queue.js';
import { sizeOfReply, type Reply } from './entry.js';

interface Session {
  high: number;
  stamp: number;
  /** In the order in which they were made, which is nearly that of their serials. */
  replies: Queue<[serial: number, reply: Reply]>;
}

export type ReplyCacheImage = [
  watermark: number,
  sessions: [sender: string, high: number, stamp: number, replies: [number, Reply][]][],
];

/** A reply costs more than its bytes, or tiny ones could be kept by the million. */
const weigh = (reply: Reply): number => sizeOfReply(reply) + 128;

export class ReplyCache {
  watermark = 0;
  /** The sender heard from longest ago comes first. */
  private readonly sessions = new Map<string, Session>();
  private latest: string | undefined;
  private bytes = 0;

  constructor(
    private readonly limits: Limits,
    image?: ReplyCacheImage,
  ) {
    if (!image) return;
    this.watermark = image[0];
    for (const [sender, high, stamp, replies] of image[1]) {
      this.sessions.set(sender, { high, stamp, replies: new Queue() });
      for (const [serial, reply] of replies) this.remember(sender, serial, reply);
    }
  }

  get size(): number {
    return this.sessions.size;
  }

  classify(sender: string, serial: number, stamp: number): 'new' | 'retry' | 'expired' {
    const session = this.sessions.get(sender);
    if (session) return serial > session.high ? 'new' : 'retry';
    return stamp > this.watermark ? 'new' : 'expired';
  }

  replyTo(sender: string, serial: number): Reply | undefined {
    const replies = this.sessions.get(sender)?.replies;
    for (let i = 0; replies && i < replies.length; i++) {
      if (replies.at(i)![0] === serial) return replies.at(i)![1];
    }
    return undefined;
  }

  holdsReplies(sender: string): boolean {
    return Boolean(this.sessions.get(sender)?.replies.length);
  }

  take(sender: string, ack: number, serial: number, stamp: number): void {
    let session = this.sessions.get(sender);
    if (sender !== this.latest || !session) {
      this.sessions.delete(sender);
      this.sessions.set(sender, (session ??= { high: 0, stamp, replies: new Queue() }));
      this.latest = sender;
    }
    session.high = serial;
    if (stamp > session.stamp) session.stamp = stamp;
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
      rows.map(([sender, { high, stamp, replies }]) => [sender, high, stamp, replies.toArray()]),
    ];
  }

  private release({ replies }: Session, ack: number): void {
    while (replies.length > 0 && replies.at(0)![0] <= ack) {
      this.bytes -= weigh(replies.shift()![1]);
    }
  }

  /** Drops the oldest values but keeps their senders, so a retry is still known as one. */
  private shed(): void {
    const target = this.limits.replyCacheBytes * 0.75;
    for (const { replies } of this.sessions.values()) {
      while (replies.length > 0 && this.bytes > target) {
        this.bytes -= weigh(replies.shift()![1]);
      }
      if (this.bytes <= target) return;
    }
  }

  private forget(sender: string): void {
    const session = this.sessions.get(sender)!;
    this.release(session, Infinity);
    this.watermark = Math.max(this.watermark, session.stamp);
    this.sessions.delete(sender);
  }
}
