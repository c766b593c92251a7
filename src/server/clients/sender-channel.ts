import { CALL, Msg, sizeOfReply, type Message, type Reply } from '../../agent/ledger/entry.js';
import type { Caller } from '../../agent/ledger/mailbox.js';
import { isAgentSender } from '../../agent/ledger/ledger.js';
import { encodeError } from '../../base/codec.js';
import type { DarxError } from '../../base/errors.js';
import type { Scope } from '../../base/scope.js';
import type { Closure, ServerNotice } from '../../client/protocol.js';
import type { LeaderListener } from '../../replication/leader/leader-listeners.js';
import type { Group } from '../../replication/group.js';
import type { Leader } from '../../replication/leader/leader.js';
import { AgentRunner } from '../../replication/runner/agent-runner.js';
import type { Activation } from '../../replication/runner/runner.js';
import type { Miss, ShardRunner } from '../../replication/runner/shard-runner.js';
import { noSuchKey, notAnAgent, shardFor } from './keyed-access.js';
import type { Adaptation } from '../adaptation/adaptation.js';
import type { DeadlockDetector } from '../messaging/deadlock-detector.js';
import { knownExtras } from './message-check.js';

/** How long messages wait here for a takeover that is under way. */
const RECOVERY_WAIT_MS = 900;
const LEAST_DROPPED_BYTES = 512;

const isCall = (message: Message): boolean => message[Msg.kind] === CALL;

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
  /** Whether it has answered a message that no agent took. */
  private failed = false;
  private shard: ShardRunner | undefined;
  private early: [ack: number, messages: Message[]][] = [];

  constructor(
    private readonly parts: ChannelParts,
    private readonly session: Session,
    private readonly id: number,
    readonly sender: string,
    /** For an agent in a shard. */
    readonly key: string | undefined,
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
    if (this.key !== undefined) {
      this.shard = shardFor(leader, this.key);
      if (!this.shard) return this.close('moved');
    }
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
    // A send holds up the calls behind it.
    const holdsTurn = isAgentSender(this.sender) && messages.some(isCall);
    for (const message of messages) {
      if (this.refused || this.closed) return;
      const extras = message[Msg.extras];
      if (extras !== null) message[Msg.extras] = knownExtras(extras);
      const receiver = this.receiverOf(leader, message, holdsTurn);
      if ('kind' in receiver) this.miss(leader, message, receiver);
      // The sender must hear of the failure first, or its retry would pass for one that was taken.
      else if (this.failed) this.refuse(leader, 'moved');
      else this.admit(leader, receiver, ack, message);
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
    const runner = this.leader?.runner;
    const receiver = runner instanceof AgentRunner ? runner : this.shard?.peek(this.key ?? '');
    // For a keyed agent, small replies cost less to keep than to drop by an entry.
    const bytes = receiver?.agent.ledger.replyCacheOf(this.sender).bytes ?? 0;
    if (ack !== undefined && (!this.shard || bytes >= LEAST_DROPPED_BYTES))
      receiver?.executor.intake.acknowledge(this.sender, ack);
    this.closed = true;
    this.leader?.listeners.delete(this);
    this.session.forgetChannel(this.id);
  }

  private receiverOf(
    { runner, replicant }: Leader,
    message: Message,
    holdsTurn: boolean,
  ): Activation | Miss {
    if (this.shard && this.key !== undefined)
      return this.shard.receiverOf(this.key, this.sender, message, holdsTurn);
    if (runner instanceof AgentRunner) return runner;
    return { kind: 'failed', error: notAnAgent(replicant.name) };
  }

  private admit(leader: Leader, receiver: Activation, ack: number, message: Message): void {
    const { ledger } = receiver.agent;
    const refusal = receiver.executor.intake.admit(this, ack, message);
    if (message[Msg.extras]?.chain && ledger.mailbox.length > 1)
      void this.parts.deadlocks.watch(receiver);
    if (!refusal) this.seen = Math.max(this.seen, message[Msg.serial]);
    else if (refusal === 'full') this.refuse(leader, refusal, message[Msg.serial]);
    else this.refuse(leader, refusal, ledger.replyCacheOf(this.sender).watermark);
  }

  private miss(leader: Leader, message: Message, miss: Miss): void {
    switch (miss.kind) {
      case 'elsewhere':
        return this.refuse(leader, 'moved');
      case 'expired':
        return this.refuse(leader, 'expired', miss.watermark);
      case 'blocked':
        return this.refuse(leader, 'blocked', miss.reason);
      case 'absent': {
        // A copy that went through a connection which broke may yet arrive.
        const outcome = message[Msg.extras]?.interruptions ? 'unknown' : 'not-handled';
        return this.fail(
          leader,
          message,
          noSuchKey(leader.replicant.type, this.key ?? '', outcome),
        );
      }
      case 'failed':
        // An agent waits for code that works, as it does for an agent with a group of its own.
        if (isAgentSender(this.sender) && this.shard)
          return this.refuse(leader, 'blocked', miss.error.message);
        return this.fail(leader, message, miss.error);
    }
  }

  /** Answers a message that no agent has taken. */
  private fail(leader: Leader, message: Message, error: DarxError): void {
    this.failed = true;
    leader.confirm(() => this.reply(message[Msg.serial], [encodeError(error)]));
  }

  /** The replies that are due go out first. */
  private refuse(leader: Leader, why: Closure, detail?: string | number): void {
    this.refused = true;
    leader.afterCommit(() => this.close(why, detail));
  }

  private close(why: Closure, detail: string | number = 0): void {
    if (this.closed) return;
    this.hangUp(undefined);
    this.session.send(['closed', this.id, this.seen, why, detail]);
  }
}
