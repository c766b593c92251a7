/**
 * Sends a restored agent's messages. New ones go under a new sender id: receivers may have seen
 * serials of the former incarnation beyond the backup's, and would take them for retries. Those that
 * were in flight at the backup keep the former id, so that a receiver recognises the ones it has.
 * The two ids are separate streams, so to keep their order the later waits for the earlier.
 */
import { Msg, type Message, type Reply } from '../../agent/ledger/entry.js';
import type { AgentSender, Delivery } from '../../agent/executor/leader-services.js';
import type { StartRequest } from '../../agent/api/start-options.js';
import { Queue } from '../../base/queue.js';

/** The messages to one agent. Those that are unanswered all have one author. */
interface Lane {
  author: string;
  unanswered: number;
  held: Queue<{ author: string; go(): void }>;
}

export class RestoredAgentSender implements AgentSender {
  private readonly senders = new Map<string, AgentSender>();
  private readonly lanes = new Map<string, Lane>();

  constructor(
    private readonly gid: string,
    private readonly forebearOf: (serial: number) => string | undefined,
    private readonly open: (gid: string) => AgentSender,
  ) {}

  submit(
    target: string,
    message: Message,
    options: Parameters<AgentSender['submit']>[2],
    done: (reply: Reply) => void,
  ): Delivery {
    const author = this.forebearOf(message[Msg.serial]) ?? this.gid;
    const lane = this.lanes.get(target) ?? { author, unanswered: 0, held: new Queue() };
    // The read of a job changes nothing, and may last until a later message signals or cancels that job.
    const weight = message[Msg.extras]?.verb === 'read' ? 0 : 1;
    let delivery: Delivery | undefined;
    let over = false;
    const end = (): void => {
      if (over) return;
      over = true;
      if (delivery) lane.unanswered -= weight;
      this.advance(target, lane);
    };
    const go = (): void => {
      if (over) return;
      lane.unanswered += weight;
      delivery = this.senderOf(author).submit(target, message, options, (reply) => {
        end();
        done(reply);
      });
    };
    this.lanes.set(target, lane);
    lane.held.push({ author, go });
    this.advance(target, lane);
    return {
      release() {
        delivery?.release();
        end();
      },
    };
  }

  start(request: StartRequest): Promise<void> {
    return this.senderOf(this.gid).start(request);
  }

  close(): void {
    for (const { held } of this.lanes.values()) held.replace([]);
    for (const sender of this.senders.values()) sender.close();
  }

  private advance(target: string, lane: Lane): void {
    for (let next = lane.held.at(0); next; next = lane.held.at(0)) {
      if (lane.unanswered > 0 && next.author !== lane.author) return;
      lane.author = next.author;
      lane.held.shift();
      next.go();
    }
    if (lane.unanswered === 0 && this.lanes.get(target) === lane) this.lanes.delete(target);
  }

  private senderOf(author: string): AgentSender {
    if (!this.senders.has(author)) this.senders.set(author, this.open(author));
    return this.senders.get(author)!;
  }
}
