import { Queue } from '../../base/queue.js';
import { CONTROL, sizeOfMessage, type Message, type Reply } from './entry.js';

/** Where a sender's replies go. */
export interface Caller {
  readonly sender: string;
  readonly closed: boolean;
  reply(serial: number, reply: Reply): void;
}

export interface MailboxItem {
  /** Empty for what the agent gave itself: its start, or a timer. */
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

export function isControl(mail: MailboxItem): boolean {
  return mail.message[2] === CONTROL;
}

/** The messages that wait for their turn. The first stays until its turn has ended. */
export class Mailbox {
  bytes = 0;
  controls = 0;
  /** Whether it has taken a terminate, behind which nothing is ever handled. */
  sealed = false;
  private readonly queue = new Queue<MailboxItem>();

  get length(): number {
    return this.queue.length;
  }

  get first(): MailboxItem | undefined {
    return this.queue.at(0);
  }

  all(): MailboxItem[] {
    return this.queue.toArray();
  }

  find(sender: string, serial: number): MailboxItem | undefined {
    for (let i = this.queue.length - 1; i >= 0; i--) {
      const mail = this.queue.at(i)!;
      if (mail.message[0] === serial && mail.sender === sender) return mail;
    }
    return undefined;
  }

  add(sender: string, message: Message, timer: number, attempts: number): void {
    this.queue.push({ sender, message, timer, attempts, callers: undefined });
    this.bytes += sizeOfMessage(message);
    const [, , kind, handler] = message;
    if (kind !== CONTROL) return;
    this.controls++;
    this.sealed ||= handler === 'terminate';
  }

  shift(): MailboxItem {
    const mail = this.queue.shift()!;
    this.bytes -= sizeOfMessage(mail.message);
    if (isControl(mail)) this.controls--;
    return mail;
  }

  remove(doomed: (mail: MailboxItem) => boolean): void {
    const kept = this.all().filter((mail) => !doomed(mail));
    this.queue.replace(kept);
    this.controls = kept.filter(isControl).length;
    this.bytes = kept.reduce((sum, mail) => sum + sizeOfMessage(mail.message), 0);
  }

  /** Lets controls pass the messages that a suspended agent holds. */
  promoteControls(): void {
    const all = this.all();
    this.queue.replace([...all.filter(isControl), ...all.filter((mail) => !isControl(mail))]);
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
