import { Msg, sizeOfReply, type Message, type Reply } from '../../agent/ledger/entry.js';
import type { Caller } from '../../agent/ledger/mailbox.js';
import type { Scope } from '../../base/scope.js';
import type { Closure, ServerNotice } from '../../client/protocol.js';
import type { LeaderListener } from '../../replication/leader/leader-listeners.js';
import type { Group } from '../../replication/group.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { Adaptation } from '../adaptation/adaptation.js';
import type { DeadlockDetector } from '../messaging/deadlock-detector.js';
import { knownExtras } from './message-check.js';

/** How long messages wait here for a takeover that is under way. */
const RECOVERY_WAIT_MS = 900;

export interface ChannelParts {
  readonly scope: Scope;
  readonly adaptation: Pick<Adaptation, 'count'>;
  readonly deadlocks: Pick<DeadlockDetector, 'watch'>;
}

interface Session {
  send(notice: ServerNotice, bytes?: number): void;
  forgetChannel(id: number): void;
}

/** One sender's way to one leader. It takes messages in order, and none after a refusal. */
export class SenderChannel implements Caller, LeaderListener {
  closed = false;
  private leader: Leader | undefined;
  /** The serial of the last message taken. */
  private seen = 0;
  private refused = false;
  private early: [ack: number, messages: Message[]][] = [];

  constructor(
    private readonly parts: ChannelParts,
    private readonly session: Session,
    private readonly id: number,
    readonly sender: string,
  ) {}

  open(group: Group | undefined): void {
    if (this.closed) return;
    if (group?.role.kind === 'recovering') {
      const { waiters } = group.role;
      const reopen = (): void => {
        timer.cancel();
        this.open(group);
      };
      const timer = this.parts.scope.after(RECOVERY_WAIT_MS, () => {
        waiters.delete(reopen);
        this.close('moved');
      });
      waiters.add(reopen);
      return;
    }
    const leader = (this.leader = group?.leader);
    if (!leader) return this.close('moved');
    if (leader.blocked) return this.close('blocked', leader.blocked);
    leader.listeners.add(this);
    for (const [ack, messages] of this.early.splice(0)) this.submit(ack, messages);
  }

  submit(ack: number, messages: Message[]): void {
    const { leader } = this;
    if (!leader) {
      this.early.push([ack, messages]);
      return;
    }
    if (leader.tracker.view.goal.adaptive) {
      this.parts.adaptation.count(leader, this.sender, messages.length);
    }
    for (const message of messages) {
      if (this.refused || this.closed) return;
      const extras = message[Msg.extras];
      if (extras !== null) message[Msg.extras] = knownExtras(extras);
      const refusal = leader.executor.admit(this, ack, message);
      if (message[Msg.extras]?.chain && leader.agent.ledger.mailbox.length > 1) {
        void this.parts.deadlocks.watch(leader);
      }
      if (!refusal) this.seen = Math.max(this.seen, message[Msg.serial]);
      else {
        this.refused = true;
        const { watermark } = leader.agent.ledger.replyCacheOf(this.sender);
        leader.afterCommit(() =>
          this.close(refusal, refusal === 'full' ? message[Msg.serial] : watermark),
        );
      }
    }
  }

  reply(serial: number, reply: Reply): void {
    if (!this.closed) this.session.send(['reply', this.id, serial, reply], sizeOfReply(reply));
  }

  blocked(reason: string): void {
    this.close('blocked', reason);
  }

  stopped(): void {
    this.close('moved');
  }

  /** The sender is done with the channel, and has its replies up to `ack`. */
  hangUp(ack: number | undefined): void {
    if (ack !== undefined) this.leader?.executor.acknowledge(this.sender, ack);
    this.closed = true;
    this.leader?.listeners.delete(this);
    this.session.forgetChannel(this.id);
  }

  private close(why: Closure, detail: string | number = 0): void {
    if (this.closed) return;
    this.hangUp(undefined);
    this.session.send(['closed', this.id, this.seen, why, detail]);
  }
}
