import type { Message } from '../../agent/ledger/entry.js';
import type { Clock } from '../../base/clock.js';
import { Queue } from '../../base/queue.js';
import type { SenderChannel } from './sender-channel.js';

const WAVE = 64;
/** A client that keeps to its windows never gets here. One that does not is served at once. */
const MOST_WAITING = 100_000;

/**
 * Takes one client's messages in waves. A burst that is run in one go keeps the client, the leader
 * and the backups busy one after another. In waves they work side by side, and other clients get in between.
 */
export class IngressQueue {
  private readonly queue = new Queue<[channel: SenderChannel, ack: number, messages: Message[]]>();
  private waiting = 0;
  /** What the present wave may still take, if one has begun. */
  private room: number | undefined;

  constructor(private readonly clock: Clock) {}

  add(channel: SenderChannel, ack: number, messages: Message[]): void {
    this.queue.push([channel, ack, messages]);
    this.waiting += messages.length;
    this.take();
  }

  private take(): void {
    if (this.room === undefined) {
      // A long queue goes in large waves, since each tick of the event loop is then slow.
      this.room = Math.max(WAVE, this.waiting >> 1);
      this.clock.defer(this.rest);
    }
    while (this.room > 0 || this.waiting > MOST_WAITING) {
      const next = this.queue.at(0);
      if (!next) break;
      const [channel, ack, all] = next;
      const messages = all.length > this.room && this.room > 0 ? all.splice(0, this.room) : all;
      if (messages === all) this.queue.shift();
      this.room -= messages.length;
      this.waiting -= messages.length;
      channel.submit(ack, messages);
    }
  }

  /** A wave takes three ticks of the event loop to be sealed, framed and written. */
  private readonly rest = (): void => {
    if (this.waiting === 0) this.room = undefined;
    else this.clock.defer(() => this.clock.defer(this.next));
  };

  private readonly next = (): void => {
    this.room = undefined;
    this.take();
  };
}
