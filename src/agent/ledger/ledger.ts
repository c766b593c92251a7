/**
 * All that is replicated about an agent besides its `state`. It changes only by entries, so every
 * replicant that has applied the same entries can carry on where the leader stopped.
 */
import { invariant } from '../../base/assert.js';
import { encodeValue } from '../../base/codec.js';
import { DarxError } from '../../base/errors.js';
import type { Limits } from '../../base/limits.js';
import { BoundedMap } from './bounded-map.js';
import {
  AcceptField,
  AckField,
  AnswerField,
  BarrierField,
  CONTROL,
  LetterField,
  MigrateField,
  Msg,
  OP,
  Op,
  OutboxField,
  OutcomeField,
  SEND,
  SentField,
  TimerField,
  errorOf,
  interrupt,
  isFailure,
  isStart,
  isSuspect,
  sizeOfReply,
  type AnswerEntry,
  type Command,
  type CommandEntry,
  type Entry,
  type StageEntry,
  type StoredDeadLetter,
  type Message,
  type Outputs,
  type OutboxItem,
  type Reply,
  type Restamp,
  type TimerSpec,
} from './entry.js';
import { Jobs, type JobRecord } from './jobs.js';
import { KeyDigests } from './key-digests.js';
import {
  StepField,
  copyHeader,
  type LedgerHeader,
  type KeyedReply,
  type KeptSignal,
  type LedgerImage,
  type Senders,
  type TurnRecord,
} from './ledger-image.js';
import { Mailbox, type MailboxItem } from './mailbox.js';
import { ReplyCache } from './reply-cache.js';

/** An agent's id as a sender starts with this. */
export const AGENT_SENDER = '@';
export const isAgentSender = (sender: string): boolean => sender[0] === AGENT_SENDER;
/** A rollback skips this many serials for each epoch that it loses, and so passes any that were used. */
const SERIALS_PER_EPOCH = 2 ** 32;

export const NO_ARGUMENTS = encodeValue([], 'no arguments');

const terminate = (): Message => [0, 0, CONTROL, 'terminate', NO_ARGUMENTS, null];

const sizeOfEvent = (event: Uint8Array): number => event.length;
const sizeOfLetter = (letter: StoredDeadLetter): number =>
  letter[LetterField.args].length + letter[LetterField.error].length;
const sizeOfKeyed = ([, reply]: KeyedReply): number => sizeOfReply(reply);

export class Ledger implements LedgerHeader {
  epoch = 0;
  index = 0;
  version = 1;
  fields: LedgerHeader['fields'] = null;
  phase: LedgerHeader['phase'] = 'starting';
  startError: LedgerHeader['startError'] = null;
  suspended = false;
  criticality: LedgerHeader['criticality'] = null;
  rollback: LedgerHeader['rollback'] = null;
  record: LedgerHeader['record'] = null;
  lastSerial = 0;
  lastTimer = 0;
  lastEvent = 0;
  lastLetter = 0;
  forebears: LedgerHeader['forebears'] = null;
  life: LedgerHeader['life'] = null;
  labels: LedgerHeader['labels'] = null;
  heardUntil = 0;
  readonly mailbox = new Mailbox();
  /** By serial, in order. */
  readonly outbox = new Map<number, OutboxItem>();
  outboxBytes = 0;
  /** A timer stays here until its turn has ended. */
  readonly timers = new Map<number, TimerSpec>();
  timerBytes = 0;
  readonly events = new BoundedMap<number, Uint8Array>(sizeOfEvent);
  readonly letters = new BoundedMap<number, StoredDeadLetter>(sizeOfLetter);
  readonly keys = new BoundedMap<string, KeyedReply>(sizeOfKeyed);
  /** Of the keys that have left `keys`, for as long as a repeat may come. */
  digests: KeyDigests | undefined;
  jobs: Jobs | undefined;
  /** Those that no wait has taken yet, oldest first. */
  signals: KeptSignal[] | undefined;
  /** Whether it was terminated by force. */
  forced = false;
  // Kept apart, so that a crowd of short-lived clients cannot push an agent out.
  private clients: ReplyCache;
  private agents: ReplyCache;

  constructor(
    private readonly limits: Limits,
    image?: LedgerImage,
  ) {
    this.clients = new ReplyCache(limits, image?.clients);
    this.agents = new ReplyCache(limits, image?.agents);
    if (!image) return;
    copyHeader(image, this);
    for (const item of image.mailbox) this.mailbox.add(...item);
    for (const item of image.outbox) this.addToOutbox(item);
    for (const [id, timer] of image.timers) this.addTimer(id, timer);
    for (const [id, event] of image.events) this.events.add(id, event, Infinity, Infinity);
    for (const [id, letter] of image.letters) this.letters.add(id, letter, Infinity, Infinity);
    for (const [key, keyed] of image.keys) this.keys.add(key, keyed, Infinity, Infinity);
    if (image.digests) this.digests = new KeyDigests(image.digests);
    if (image.jobs) this.jobs = new Jobs(limits, image.jobs);
    this.signals = image.signals;
    this.forced = image.forced ?? false;
  }

  /** The job that is first in the mailbox. */
  get currentJob(): JobRecord | undefined {
    const id = this.mailbox.first?.message[Msg.extras]?.job;
    return id === undefined ? undefined : this.jobs!.get(id);
  }

  /** Whether it acknowledges sends. A keyed agent whose `onStart` may yet throw would lose them. */
  get acknowledges(): boolean {
    return this.life === null || (this.phase !== 'starting' && !this.startError);
  }

  /** The reply to the sends that have waited for a keyed agent's `onStart`, if that has thrown. */
  get failedStart(): Reply {
    return this.life !== null && this.startError ? [this.startError] : null;
  }

  get senders(): number {
    return this.clients.size + this.agents.size;
  }

  replyCacheOf(sender: string): ReplyCache {
    return isAgentSender(sender) ? this.agents : this.clients;
  }

  /** Takes on what an earlier incarnation knew of its senders, so that no retry runs in both, and its jobs. */
  inheritSenders({ clients, agents, jobs, keys = [], digests }: Senders): void {
    for (const [key, keyed] of keys) this.keys.add(key, keyed, Infinity, Infinity);
    if (digests) this.digests = new KeyDigests(digests);
    if (jobs) this.jobs = new Jobs(this.limits, jobs);
    this.clients = new ReplyCache(this.limits, clients);
    this.agents = new ReplyCache(this.limits, agents);
  }

  /** The earlier incarnation that made the send, call or effect with this serial, if one did. */
  forebearOf(serial: number): string | undefined {
    for (const [gid, lastSerial] of this.forebears ?? []) if (serial <= lastSerial) return gid;
    return undefined;
  }

  /** Makes this the ledger of a new incarnation, which inherits what the group `gid` had in flight. */
  descendFrom(gid: string): void {
    this.forebears = [...(this.forebears ?? []), [gid, this.lastSerial]];
    const serials = [
      ...this.outbox.keys(),
      ...(this.record?.steps.map(([, serial]) => serial) ?? []),
    ];
    const authors = new Set(serials.map((serial) => this.forebearOf(serial)));
    this.forebears = authors.size > 0 ? this.forebears.filter(([one]) => authors.has(one)) : null;
  }

  /** It points into the ledger, so pack it at once. */
  image(): LedgerImage {
    const image: LedgerImage = copyHeader(this, {
      mailbox: this.mailbox.image(),
      clients: this.clients.image(),
      agents: this.agents.image(),
      outbox: [...this.outbox.values()],
      timers: [...this.timers],
      events: this.events.entries(),
      letters: this.letters.entries(),
      keys: this.keys.entries(),
    });
    if (this.digests) image.digests = this.digests.image();
    if (this.jobs) image.jobs = this.jobs.image();
    if (this.signals?.length) image.signals = this.signals;
    if (this.forced) image.forced = true;
    return image;
  }

  apply(entry: Entry): void {
    this.index++;
    switch (entry[OP]) {
      case Op.Answer:
        return this.answer(entry);
      case Op.Accept:
        return this.accept(
          entry[AcceptField.sender],
          entry[AcceptField.ack],
          entry[AcceptField.message],
        );
      case Op.Finish:
        return this.finish(entry[OutcomeField.reply], entry[OutcomeField.outputs]);
      case Op.Issue: {
        const [, label, sentAt, startedAt, seed] = entry;
        this.recordFrom(startedAt, seed).steps.push([label, ++this.lastSerial, sentAt]);
        this.unpark();
        return;
      }
      case Op.Result: {
        const [, step, now, reply, signal] = entry;
        invariant(this.record, 'a step is issued before it has a result');
        this.record.results.push([step, now, reply]);
        if (signal !== undefined) this.signals!.splice(signal, 1);
        delete this.currentJob?.standing[step];
        this.unpark();
        // The turn gets further, so it is not what kills its leaders.
        this.mailbox.current.attempts = 0;
        return;
      }
      case Op.Command: {
        const [, command] = entry;
        this.answer(entry);
        return command ? this.obey(command) : undefined;
      }
      case Op.Emit: {
        const [, step, value, startedAt, seed] = entry;
        this.recordFrom(startedAt, seed);
        return this.jobs!.emit(this.currentJob!.id, step, value);
      }
      case Op.Stage:
        return this.endStage(entry);
      case Op.Park:
        [, this.record!.parked] = entry;
        this.mailbox.current.attempts = 0;
        return;
      case Op.Cancel: {
        const [, outputs] = entry;
        const record = this.record!;
        record.interrupted = false;
        record.cancelledBelow = record.steps.length;
        return outputs ? this.absorb(outputs) : undefined;
      }
      case Op.Attempt:
        this.mailbox.current.attempts++;
        return;
      case Op.Fire: {
        const [, id] = entry;
        const [handler, args, , , suspect] = this.timer(id);
        return this.mailbox.add('', [0, 0, SEND, handler, args, null], id, suspect ? 1 : 0);
      }
      case Op.Sent:
        return this.sent(entry[SentField.serial], entry[SentField.letter]);
      case Op.Ack: {
        const sender = entry[AckField.sender];
        return this.replyCacheOf(sender).acknowledge(sender, entry[AckField.ack]);
      }
      case Op.Reject: {
        const [, sender, serial, reply] = entry;
        this.mailbox.remove(
          (item) => item.sender === sender && item.message[Msg.serial] === serial,
        );
        return this.replyCacheOf(sender).remember(sender, serial, reply);
      }
      case Op.Heard:
        [, this.heardUntil] = entry;
        return;
      case Op.Expire:
        return this.mailbox.add('', terminate(), 0, 0);
      case Op.Migrate: {
        const staged = entry[MigrateField.staged];
        this.version = entry[MigrateField.version];
        this.fields = entry[MigrateField.fields] ?? this.fields;
        if (staged) this.record!.stage!.changes = staged;
        return;
      }
      case Op.Epoch: {
        const [, epoch, rollback, planned] = entry;
        if (rollback) this.lastSerial += (epoch - this.epoch) * SERIALS_PER_EPOCH;
        this.epoch = epoch;
        if (!planned) this.interruptSends();
        if (rollback) this.rollback = [epoch, this.index - 1, ...rollback];
        return;
      }
      case Op.Barrier: {
        const restamp = entry[BarrierField.restamp];
        const elapsedMs = entry[BarrierField.elapsedMs];
        if (restamp) this.restamp(restamp);
        if (elapsedMs) this.ageDigests(elapsedMs);
        return;
      }
      default:
        // Passing over it would let this replicant drift from the others unseen.
        throw new DarxError('INCOMPATIBLE', 'An entry is from a newer darx. Upgrade this server.');
    }
  }

  private answer(entry: AnswerEntry | CommandEntry): void {
    const sender = entry[AnswerField.sender];
    const serial = entry[AnswerField.serial];
    const outputs = entry[OutcomeField.outputs];
    const cache = this.replyCacheOf(sender);
    cache.take(sender, entry[AnswerField.ack], serial, entry[AnswerField.sentAt]);
    cache.remember(sender, serial, entry[OutcomeField.reply]);
    if (outputs) this.absorb(outputs);
  }

  private accept(sender: string, ack: number, message: Message): void {
    this.replyCacheOf(sender).take(sender, ack, message[Msg.serial], message[Msg.sentAt]);
    this.mailbox.add(sender, message, 0, isSuspect(message) ? 1 : 0);
    if (this.suspended && message[Msg.kind] === CONTROL) this.mailbox.promoteControls();
  }

  private finish(reply: Reply, outputs: Outputs | null): void {
    const item = this.mailbox.shift();
    const { message, timer } = item;
    this.record = null;
    if (message[Msg.kind] !== CONTROL) this.digests?.turnEnded();
    this.keepReply(item, reply, outputs?.endedAt ?? 0);
    // An earlier stage of the turn may have cancelled its timer.
    if (timer && this.timers.has(timer)) {
      const [handler, args, , everyMs, , delayMs, cron] = this.timer(timer);
      const mark: [] | [true] = outputs?.suspect ? [true] : [];
      if (outputs?.again === undefined) this.deleteTimer(timer);
      else if (cron)
        this.timers.set(timer, [handler, args, outputs.again, 0, !!outputs.suspect, delayMs, cron]);
      else this.timers.set(timer, [handler, args, outputs.again, everyMs, ...mark]);
    }
    if (isStart(message)) {
      this.phase = isFailure(reply) ? 'ended' : 'running';
      if (isFailure(reply)) this.startError = errorOf(reply);
    }
    if (outputs) this.absorb(outputs);
  }

  private keepReply({ sender, message }: MailboxItem, reply: Reply, now: number): void {
    const job = message[Msg.extras]?.job;
    if (job !== undefined) return this.jobs!.end(job, reply, now);
    if (!sender) return;
    this.replyCacheOf(sender).remember(sender, message[Msg.serial], reply ?? this.failedStart);
  }

  private obey(command: Command): void {
    const [kind] = command;
    if (kind === 'begin') {
      const [, message] = command;
      const [, now, , handler, , extras] = message;
      (this.jobs ??= new Jobs(this.limits)).begin(
        extras!.job!,
        handler,
        extras!.caller ?? null,
        now,
      );
      this.mailbox.add('', message, 0, isSuspect(message) ? 1 : 0);
    } else if (kind === 'signal') {
      const [, name, value] = command;
      const [awaited] = this.record?.parked ?? [];
      (this.signals ??= []).push([name, value]);
      if (awaited?.includes(name)) this.unpark();
    } else if (kind === 'drop') {
      const [, place, reply, now] = command;
      const item = this.mailbox.all()[place]!;
      this.mailbox.remove((one) => one === item);
      this.keepReply(item, reply, now);
    } else if (kind === 'interrupt') {
      const [, startedAt, seed] = command;
      this.recordFrom(startedAt, seed).interrupted = true;
      this.unpark();
    } else {
      this.phase = 'ended';
      this.forced = true;
      this.unpark();
    }
  }

  private recordFrom(startedAt: number, seed: string): TurnRecord {
    return (this.record ??= { startedAt, seed, steps: [], results: [] });
  }

  private unpark(): void {
    if (this.record?.parked) this.record.parked = null;
  }

  private endStage([, changes, [round, steps], outputs, startedAt, seed]: StageEntry): void {
    const { lastTimer, lastEvent } = this;
    const record = this.recordFrom(startedAt, seed);
    const stage = (record.stage ??= { round, steps, changes, cancels: [], lastTimer, lastEvent });
    Object.assign(stage, { round, steps, changes: changes ?? stage.changes });
    for (const id of outputs?.cancels ?? []) stage.cancels.push(id);
    if (outputs) this.absorb(outputs);
  }

  private sent(serial: number, letter: StoredDeadLetter | null): void {
    const item = this.outbox.get(serial);
    invariant(item, 'a send leaves the outbox once');
    this.outboxBytes -= item[OutboxField.message][Msg.args].length;
    this.outbox.delete(serial);
    if (letter) this.addDeadLetter(letter);
  }

  private absorb(outputs: Outputs): void {
    const { limits } = this;
    for (const [target, [serial, ...rest]] of outputs.sends ?? []) {
      this.addToOutbox([target, [serial || ++this.lastSerial, ...rest]]);
    }
    for (const timer of outputs.timers ?? []) this.addTimer(++this.lastTimer, timer);
    if (outputs.cancels) {
      for (const id of outputs.cancels) this.deleteTimer(id);
      const running = this.record && this.mailbox.first;
      this.mailbox.remove(
        (item) => item.timer !== 0 && !this.timers.has(item.timer) && item !== running,
      );
    }
    for (const event of outputs.events ?? []) {
      this.events.add(++this.lastEvent, event, limits.events, limits.eventBytes);
    }
    if (outputs.key) {
      const [key, ...keyed] = outputs.key;
      this.keys.add(
        key,
        keyed,
        limits.idempotencyKeys,
        limits.replyCacheBytes,
        (old, [fingerprint]) => (this.digests ??= new KeyDigests()).add(old, fingerprint),
      );
    }
    if (outputs.letter) this.addDeadLetter(outputs.letter);
    if (outputs.forget) this.letters.delete(outputs.forget);
    this.criticality = outputs.criticality ?? this.criticality;
    this.labels = outputs.labels ?? this.labels;
    this.suspended = outputs.suspended ?? this.suspended;
    if (outputs.suspended) this.mailbox.promoteControls();
    if (outputs.ended) this.phase = 'ended';
    else if (outputs.terminate) this.mailbox.addFirst(terminate());
  }

  private ageDigests(ms: number): void {
    this.digests?.age(ms, this.limits.idempotencyMs, this.mailbox.length);
    if (this.digests?.size === 0) this.digests = undefined;
  }

  private restamp([sentAt, serials]: Restamp): void {
    const chosen = new Set(serials);
    for (const step of this.record?.steps ?? []) {
      if (chosen.has(step[StepField.serial])) step[StepField.sentAt] = sentAt;
    }
    for (const serial of serials) {
      const message = this.outbox.get(serial)?.[OutboxField.message];
      if (message) message[Msg.sentAt] = sentAt;
    }
  }

  /** Counts a fallen leader against the sends that may have been on their way. */
  private interruptSends(): void {
    const ahead = new Map<string, number>();
    for (const [target, message] of this.outbox.values()) {
      const place = ahead.get(target) ?? 0;
      ahead.set(target, place + 1);
      if (place < this.limits.windowMessages) interrupt(message);
    }
  }

  private timer(id: number): TimerSpec {
    const timer = this.timers.get(id);
    invariant(timer, 'a timer exists from its firing to the end of its turn');
    return timer;
  }

  private addTimer(id: number, timer: TimerSpec): void {
    this.timers.set(id, timer);
    this.timerBytes += timer[TimerField.args].length;
  }

  private deleteTimer(id: number): void {
    this.timerBytes -= this.timers.get(id)?.[TimerField.args].length ?? 0;
    this.timers.delete(id);
  }

  private addToOutbox(item: OutboxItem): void {
    const message = item[OutboxField.message];
    this.outbox.set(message[Msg.serial], item);
    this.outboxBytes += message[Msg.args].length;
  }

  private addDeadLetter(letter: StoredDeadLetter): void {
    const { deadLetters, deadLetterBytes } = this.limits;
    this.letters.add(++this.lastLetter, letter, deadLetters, deadLetterBytes);
  }
}
