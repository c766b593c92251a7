/** Takes an agent's messages in on its leader, and sends their replies once those are committed. */
import { invariant } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import type { Agent } from '../agent.js';
import {
  CALL,
  Msg,
  Op,
  SEND,
  isStart,
  sizeOfMessage,
  sizeOfReply,
  subjectOf,
  type Message,
  type Reply,
} from '../ledger/entry.js';
import { isAgentSender, type Ledger } from '../ledger/ledger.js';
import type { Caller, MailboxItem } from '../ledger/mailbox.js';
import {
  completeOutcome,
  earlierOutcome,
  failure,
  isTooLate,
  lacksRoomForKey,
  repeatedOutcome,
  screen,
} from '../turn/dispatch.js';
import { runReader, screenRead } from '../turn/read.js';
import type { TurnOutcome } from '../turn/turn.js';
import { isMailboxFull, type Refusal } from './admission.js';
import { DONE, decide, type Decision } from './commands.js';
import type { Expiry } from './expiry.js';
import { JobReads, findJob } from './job-reads.js';
import type { LeaderServices, ReplicatedLog } from './leader-services.js';

/** The span of one generation of key digests, on an agent that is busy. */
const GENERATION_MS = 1000;

/** What the intake needs of the executor. */
export interface Turns {
  readonly expiry: Expiry | undefined;
  mayRunAtOnce(message: Message): boolean;
  run(message: Message, caller: Caller, ack: number): void;
  pump(): void;
  /** A command has been logged, which may concern the open turn. */
  commanded(): void;
  requireUpgrade(feature: string): void;
}

export class Intake {
  reads: JobReads | undefined;
  /** Whether the agent ends by itself, right after a job, or across a change of leader. */
  private endsUnread: boolean;
  private readonly ledger: Ledger;
  private digestsAgedAt: number;

  constructor(
    private readonly agent: Agent,
    private readonly log: ReplicatedLog,
    private readonly services: LeaderServices,
    private readonly clock: Clock,
    private readonly turns: Turns,
  ) {
    const ledger = (this.ledger = agent.ledger);
    this.digestsAgedAt = clock.monotonic();
    this.endsUnread = ledger.mailbox.terminating || ledger.phase === 'ended';
  }

  /** For an agent that has ended: whether someone may have had no time to read the result of a job. */
  get expectsReads(): boolean {
    return this.endsUnread && this.ledger.jobs !== undefined && !this.ledger.forced;
  }

  /** Takes a message in: answers a retry, runs it at once if nothing is ahead, or queues it. */
  admit(caller: Caller, ack: number, message: Message): Refusal | undefined {
    const { ledger } = this;
    const { sender } = caller;
    const verb = message[Msg.extras]?.verb;
    if (verb === 'read') {
      this.reads ??= new JobReads(this.agent, this.log, this.services, this.clock);
      this.reads.take(caller, ack, message);
      return undefined;
    }
    if (verb === 'cancel' && ledger.phase === 'ended') {
      this.cancelLate(caller, message);
      return undefined;
    }
    const verdict = ledger
      .replyCacheOf(sender)
      .classify(sender, message[Msg.serial], message[Msg.sentAt]);
    if (verdict !== 'expired' && this.isRead(message, verdict)) {
      this.read(caller, ack, message);
      return undefined;
    }
    if (verdict === 'retry') {
      this.repeat(caller, message);
      return undefined;
    }
    if (verdict === 'expired') return 'expired';
    if (ledger.phase === 'ended' && verb !== 'force') {
      const outcome = repeatedOutcome(this.agent, message);
      if (!outcome) return 'gone';
      this.reply(caller, message[Msg.serial], outcome.reply);
      return undefined;
    }
    // It is for the next incarnation, which begins once this one is gone.
    if (message[Msg.extras]?.start && isTooLate(this.agent, message)) return 'gone';
    this.turns.expiry?.noteMessage();
    if (ledger.digests) {
      this.ageDigests();
      // An agent waits and tries again, where an error would make a dead letter of its send.
      if (isAgentSender(sender) && lacksRoomForKey(this.agent, message)) return 'full';
    }
    let decision: Decision | 'full' | undefined;
    try {
      screen(this.agent, message);
      if (verb) decision = this.decide(sender, message);
    } catch (error) {
      const { reply } = failure(error);
      this.log.append([
        Op.Answer,
        null,
        reply,
        null,
        sender,
        ack,
        message[Msg.serial],
        message[Msg.sentAt],
      ]);
      this.reply(caller, message[Msg.serial], reply);
      return undefined;
    }
    if (decision === 'full') return 'full';
    if (decision) {
      this.obey(caller, ack, message, decision);
    } else if (this.turns.mayRunAtOnce(message)) {
      this.turns.run(message, caller, ack);
    } else if (isMailboxFull(this.agent, message)) {
      return 'full';
    } else {
      this.accept(caller, ack, message);
      this.turns.pump();
    }
    return undefined;
  }

  /** Drops a sender's replies up to `ack`, when it has no next message to carry that number. */
  acknowledge(sender: string, ack: number): void {
    if (this.ledger.replyCacheOf(sender).holdsReplies(sender)) {
      this.log.append([Op.Ack, sender, ack]);
    }
  }

  /** Fails a call that waits in the mailbox. It must not be the first, whose turn may have begun. */
  reject(item: MailboxItem, error: DarxError): void {
    const { reply } = failure(error);
    this.log.append([Op.Reject, item.sender, item.message[Msg.serial], reply]);
    for (const caller of item.callers ?? []) this.reply(caller, item.message[Msg.serial], reply);
  }

  /** Puts a message in the mailbox. */
  accept(caller: Caller, ack: number, message: Message): void {
    this.log.append([Op.Accept, caller.sender, ack, message], sizeOfMessage(message));
    if (message[Msg.kind] === SEND && this.ledger.acknowledges)
      return this.reply(caller, message[Msg.serial], null);
    const item = this.ledger.mailbox.find(caller.sender, message[Msg.serial]);
    invariant(item, 'an accepted message is in the mailbox');
    item.callers = [caller];
  }

  reply(caller: Caller, serial: number, reply: Reply): void {
    this.log.afterCommit(() => {
      this.services.at('before-reply');
      caller.reply(serial, reply);
    });
  }

  /** Tells those who wait for a message that has left the mailbox. */
  announce({ sender, message, callers }: MailboxItem, reply: Reply): void {
    const { ledger } = this;
    const job = message[Msg.extras]?.job;
    if (job !== undefined) this.reads?.changed(job);
    if (!sender && ledger.mailbox.terminating) this.endsUnread = true;
    for (const caller of callers ?? [])
      this.reply(caller, message[Msg.serial], reply ?? ledger.failedStart);
    this.turns.expiry?.noteDeparture();
    if (isStart(message) && ledger.acknowledges) this.acknowledgeSends();
  }

  /** Answers the sends that have waited for `onStart`. */
  private acknowledgeSends(): void {
    for (const item of this.ledger.mailbox.all()) {
      if (item.message[Msg.kind] !== SEND) continue;
      for (const caller of item.callers ?? []) this.reply(caller, item.message[Msg.serial], null);
      item.callers = undefined;
    }
  }

  /** Whether the message is a call of a reader that can pass the mailbox. */
  private isRead(message: Message, verdict: 'new' | 'retry'): boolean {
    const type = this.agent.type!;
    if (!type.readers?.has(message[Msg.handler]) || message[Msg.kind] !== CALL) return false;
    const { phase, record } = this.ledger;
    if (phase === 'ended' || (phase === 'starting' && !record?.stage)) return false;
    if (message[Msg.extras]?.verb) return false;
    if (this.services.outdatedServer() === undefined) return true;
    // Its reply must be logged, in the order of its sender's serials.
    return verdict === 'new' && !type.method(message[Msg.handler]).async;
  }

  /** A read changes nothing, so a retry is simply answered again. */
  private read(caller: Caller, ack: number, message: Message): void {
    const { agent, services, clock } = this;
    const serial = message[Msg.serial];
    const answer = (reply: Reply): void => services.confirmRead(() => caller.reply(serial, reply));
    const began = clock.monotonic();
    let reply: Reply | Promise<Reply>;
    this.turns.expiry?.noteMessage();
    try {
      screenRead(agent, message);
      reply = runReader(agent, message);
    } catch (error) {
      ({ reply } = failure(error));
    }
    services.pacer.spend(clock.monotonic() - began);
    if (reply instanceof Promise) return void reply.then(answer);
    if (services.outdatedServer() === undefined) return answer(reply);
    // A successor of release 1 would take the retry for that of a call whose reply it has lost.
    const sentAt = message[Msg.sentAt];
    this.log.append(
      [Op.Answer, null, reply, null, caller.sender, ack, serial, sentAt],
      sizeOfReply(reply),
    );
    this.reply(caller, serial, reply);
  }

  /** The jobs of an agent that has ended are kept, and none will run, so this needs no entry. */
  private cancelLate(caller: Caller, message: Message): void {
    let reply: Reply = DONE;
    try {
      findJob(this.agent, subjectOf(message));
    } catch (error) {
      ({ reply } = failure(error));
    }
    this.services.confirmRead(() => caller.reply(message[Msg.serial], reply));
  }

  private decide(sender: string, message: Message): Decision | 'full' {
    const earlier = earlierOutcome(this.agent, message);
    if (earlier) return { command: null, reply: earlier.reply };
    this.turns.requireUpgrade('jobs, signals and cancels');
    return decide(this.agent, sender, message);
  }

  private obey(caller: Caller, ack: number, message: Message, decision: Decision): void {
    const { command, reply, dropped } = decision;
    const [serial, sentAt] = message;
    const outcome: TurnOutcome = { reply, changes: null, outputs: null };
    if (command) completeOutcome(this.agent, message, outcome);
    this.log.append(
      [Op.Command, command, reply, outcome.outputs, caller.sender, ack, serial, sentAt],
      sizeOfMessage(message),
    );
    this.reply(caller, serial, reply);
    if (dropped) this.announce(dropped.item, dropped.reply);
    this.turns.commanded();
  }

  private ageDigests(): void {
    const elapsedMs = Math.floor(this.clock.monotonic() - this.digestsAgedAt);
    if (elapsedMs < GENERATION_MS) return;
    this.digestsAgedAt = this.clock.monotonic();
    this.log.append([Op.Barrier, null, elapsedMs]);
  }

  private repeat(caller: Caller, [serial, , kind, handler]: Message): void {
    const { ledger } = this;
    this.services.counters.duplicates++;
    const reply = ledger.replyCacheOf(caller.sender).replyTo(caller.sender, serial);
    if (reply !== undefined || (kind === SEND && ledger.acknowledges))
      return this.reply(caller, serial, reply ?? null);
    const item = ledger.mailbox.find(caller.sender, serial);
    if (item) {
      item.callers = [...(item.callers ?? []).filter(({ closed }) => !closed), caller];
      return;
    }
    if (kind === SEND) return this.reply(caller, serial, null);
    // A read leaves no reply, and only the end of its agent keeps it from being answered again.
    if (kind === CALL && ledger.phase !== 'running' && this.agent.type!.readers?.has(handler)) {
      const text = `Agent "${this.agent.name}" ended before it answered this read.`;
      return this.reply(caller, serial, failure(new DarxError('UNKNOWN_AGENT', text)).reply);
    }
    const text = `Agent "${this.agent.name}" has had this message, but no longer has its reply.`;
    const error = new DarxError('SENDER_EXPIRED', text, { outcome: 'unknown' });
    this.reply(caller, serial, failure(error).reply);
  }
}
