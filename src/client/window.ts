import { Msg, type Message } from '../agent/ledger/entry.js';
import { Queue } from '../base/queue.js';

/** So many answered messages may lie between the others before they are cleared out. */
const SLACK = 64;

interface Item {
  readonly message: Message;
  /** Whether it is in a window. */
  inFlight: boolean;
}

/** The unanswered messages that went through one channel. Most are answered in order. */
export class Window<T extends Item> {
  size = 0;
  bytes = 0;
  private readonly items = new Queue<T>();

  get first(): T | undefined {
    return this.items.at(0);
  }

  all(): T[] {
    return this.items.toArray().filter(({ inFlight }) => inFlight);
  }

  find(serial: number): T | undefined {
    for (let i = 0; i < this.items.length; i++) {
      const item = this.items.at(i)!;
      if (item.inFlight && item.message[Msg.serial] === serial) return item;
    }
    return undefined;
  }

  add(item: T): void {
    item.inFlight = true;
    this.size++;
    this.bytes += item.message[Msg.args].length;
    this.items.push(item);
  }

  remove(item: T): void {
    if (!item.inFlight) return;
    item.inFlight = false;
    this.size--;
    this.bytes -= item.message[Msg.args].length;
    while (this.items.at(0)?.inFlight === false) this.items.shift();
    if (this.items.length > 2 * this.size + SLACK) this.items.replace(this.all());
  }

  clear(): void {
    for (const item of this.all()) this.remove(item);
  }
}
