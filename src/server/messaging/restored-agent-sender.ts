/**
 * A restored agent's way to other agents. It is a new sender, since receivers may have seen serials
 * of its former life beyond the backup's, and would take its new messages for retries. But what it
 * inherited in flight goes out under the former life's id, so that a receiver which has it knows it.
 * The two are separate streams, so to keep their order the later waits for the earlier.
 */
import type { Message, Reply } from '../../agent/ledger/entry.js';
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
  private readonly posts = new Map<string, AgentSender>();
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
    const author = this.forebearOf(message[0]) ?? this.gid;
    const lane = this.lanes.get(target) ?? { author, unanswered: 0, held: new Queue() };
    let posted: Delivery | undefined;
    let over = false;
    const end = (): void => {
      if (over) return;
      over = true;
      if (posted) lane.unanswered--;
      this.advance(target, lane);
    };
    const go = (): void => {
      if (over) return;
      lane.unanswered++;
      posted = this.postOf(author).submit(target, message, options, (reply) => {
        end();
        done(reply);
      });
    };
    this.lanes.set(target, lane);
    lane.held.push({ author, go });
    this.advance(target, lane);
    return {
      release() {
        posted?.release();
        end();
      },
    };
  }

  start(request: StartRequest): Promise<void> {
    return this.postOf(this.gid).start(request);
  }

  close(): void {
    for (const { held } of this.lanes.values()) held.replace([]);
    for (const post of this.posts.values()) post.close();
  }

  private advance(target: string, lane: Lane): void {
    for (let next; (next = lane.held.at(0));) {
      if (lane.unanswered > 0 && next.author !== lane.author) return;
      lane.author = next.author;
      lane.held.shift()!.go();
    }
    if (lane.unanswered === 0) this.lanes.delete(target);
  }

  private postOf(author: string): AgentSender {
    if (!this.posts.has(author)) this.posts.set(author, this.open(author));
    return this.posts.get(author)!;
  }
}
