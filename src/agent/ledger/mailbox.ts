import { invariant } from '../../base/assert.js';
import { Queue } from '../../base/queue.js';
import { CONTROL, Msg, sizeOfMessage, type Message, type Reply } from './entry.js';

/** Where a sender's replies go. */
export interface Caller {
  readonly sender: string;
  readonly closed: boolean;
  reply(serial: number, reply: Reply): void;
}

export interface MailboxItem {
  /** Empty for what the agent gave itself: its start, a timer or a job. */
  readonly sender: string;
  readonly message: Message;
  /** The id of the timer that it came from, or 0. */
  readonly timer: number;
  /** Runs begun under suspicion, and not finished. */
  attempts: number;
  /** Who waits for the reply. The leader alone knows; it is not replicated. */
  callers?: Caller[] | undefined;
}

export type MailboxItemImage = [sender: string, message: Message, timer: number, attempts: number];

export function isControl(item: MailboxItem): boolean {
  return item.message[Msg.kind] === CONTROL;
}

/** The messages that wait for their turn. The first stays until its turn has ended. */
export class Mailbox {
  bytes = 0;
  controls = 0;
  /** Whether it has taken a terminate, behind which nothing is ever handled. */
  terminating = false;
  private readonly queue = new Queue<MailboxItem>();

  get length(): number {
    return this.queue.length;
  }

  get first(): MailboxItem | undefined {
    return this.queue.at(0);
  }

  /** The message whose turn runs, or is about to. */
  get current(): MailboxItem {
    const item = this.queue.at(0);
    invariant(item, 'a message stays in the mailbox until its turn has ended');
    return item;
  }

  all(): MailboxItem[] {
    return this.queue.toArray();
  }

  find(sender: string, serial: number): MailboxItem | undefined {
    for (let i = this.queue.length - 1; i >= 0; i--) {
      const item = this.queue.at(i)!;
      if (item.message[Msg.serial] === serial && item.sender === sender) return item;
    }
    return undefined;
  }

  add(sender: string, message: Message, timer: number, attempts: number): void {
    this.queue.push({ sender, message, timer, attempts, callers: undefined });
    this.bytes += sizeOfMessage(message);
    if (message[Msg.kind] !== CONTROL) return;
    this.controls++;
    this.terminating ||= message[Msg.handler] === 'terminate';
  }

  shift(): MailboxItem {
    const item = this.current;
    this.queue.shift();
    this.bytes -= sizeOfMessage(item.message);
    if (isControl(item)) this.controls--;
    return item;
  }

  remove(unwanted: (item: MailboxItem) => boolean): void {
    const kept = this.all().filter((item) => !unwanted(item));
    this.queue.replace(kept);
    this.controls = kept.filter(isControl).length;
    this.bytes = kept.reduce((sum, item) => sum + sizeOfMessage(item.message), 0);
  }

  /** Adds a control before all others. No turn may be running. */
  addFirst(message: Message): void {
    const others = this.all();
    this.queue.replace([]);
    this.add('', message, 0, 0);
    for (const item of others) this.queue.push(item);
  }

  /** Lets controls pass the messages that a suspended agent holds. */
  promoteControls(): void {
    const all = this.all();
    this.queue.replace([...all.filter(isControl), ...all.filter((item) => !isControl(item))]);
  }

  image(): MailboxItemImage[] {
    return this.all().map(({ sender, message, timer, attempts }) => [
      sender,
      message,
      timer,
      attempts,
    ]);
  }
}
