import { Op, type Message, type Reply, type Restamp } from '../../agent/ledger/entry.js';
import type { ReplicatedLog, AgentSender, Delivery } from '../../agent/executor/leader-services.js';
import { AGENT_SENDER } from '../../agent/ledger/ledger.js';
import type { StartRequest } from '../../agent/api/start-options.js';
import { encodeError } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import type { Router } from '../../client/router.js';
import { Sender } from '../../client/sender.js';
import { CycleCheck } from './cycle-check.js';

/** A leader's way to other agents. All of an agent's leaders are one sender to them. */
export class RoutedSender implements AgentSender {
  private sender: Sender | undefined;
  private cycleCheck: CycleCheck | undefined;
  private closed = false;

  constructor(
    private readonly router: Router,
    private readonly gid: string,
    private readonly log: ReplicatedLog,
    private readonly hasEnded: () => boolean,
  ) {}

  submit(
    target: string,
    message: Message,
    { repeated, timeoutMs, closing }: Parameters<AgentSender['submit']>[2],
    done: (reply: Reply) => void,
  ): Delivery {
    if (this.closed) return { release: () => {} };
    if (closing) {
      const send = (timeoutMs: number | undefined, then: typeof done): Delivery =>
        this.submit(target, message, { repeated, timeoutMs }, then);
      this.cycleCheck ??= new CycleCheck(this.router);
      return this.cycleCheck.submit({ ...closing, repeated, timeoutMs, send }, done);
    }
    const sender = (this.sender ??= new Sender(
      this.router,
      AGENT_SENDER + this.gid,
      true,
      this.commitRestamp,
      this.hasEnded,
    ));
    const stream = sender.streamTo(target);
    // The stream changes its copy, and the ledger's must stay as it is on the other replicants.
    const item = sender.submit(stream, [...message], timeoutMs, (result) => {
      if (!this.closed) done(result instanceof DarxError ? [encodeError(result)] : result);
    });
    item.maybe = repeated;
    return { release: () => stream.release(item) };
  }

  start(request: StartRequest): Promise<void> {
    return this.router.start(request, { patienceMs: Infinity, wanted: () => !this.closed });
  }

  close(): void {
    this.closed = true;
    this.sender?.close();
  }

  /**
   * A deposed leader cannot tell what its successor has delivered, and with a new `sentAt` that would
   * run again. The commit proves that there is no successor yet, and tells any later one the new time.
   */
  private readonly commitRestamp = (restamp: Restamp, then: () => void): void => {
    const [, serials] = restamp;
    this.log.append([Op.Barrier, restamp], 8 * serials.length);
    this.log.afterCommit(then);
  };
}
