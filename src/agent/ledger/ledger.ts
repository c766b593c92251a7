/**
 * All that is replicated about an agent besides its `state`. It changes only by entries, so every
 * replicant that has applied the same entries can carry on where the leader stopped.
 */
import { DarxError } from '../../base/errors.js';
import type { Limits } from '../../base/limits.js';
import { BoundedMap } from './bounded-map.js';
import {
  CONTROL,
  Op,
  SEND,
  interrupt,
  isFailure,
  isSuspect,
  sizeOfReply,
  type Entry,
  type StoredDeadLetter,
  type Message,
  type Outputs,
  type OutboxItem,
  type Reply,
  type Restamp,
  type TimerSpec,
} from './entry.js';
import { KeyDigests } from './key-digests.js';
import {
  copyHeader,
  type LedgerHeader,
  type KeyedReply,
  type LedgerImage,
} from './ledger-image.js';
import { Mailbox } from './mailbox.js';
import { ReplyCache } from './reply-cache.js';

/** An agent's id as a sender starts with this. */
export const AGENT_SENDER = '@';
/** A rollback skips this many serials for each epoch that it loses, and so passes any that were used. */
const SERIALS_PER_EPOCH = 2 ** 32;

const sizeOfEvent = (event: Uint8Array): number => event.length;
const sizeOfLetter = (letter: StoredDeadLetter): number => letter[3].length + letter[4].length;
const sizeOfKeyed = (keyed: KeyedReply): number => sizeOfReply(keyed[1]);

export class Ledger implements LedgerHeader {
  epoch = 0;
  index = 0;
  version = 1;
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
  // Kept apart, so that a crowd of short-lived clients cannot push an agent out.
  private readonly clients: ReplyCache;
  private readonly agents: ReplyCache;

  constructor(
    private readonly limits: Limits,
    image?: LedgerImage,
  ) {
    this.clients = new ReplyCache(limits, image?.clients);
    this.agents = new ReplyCache(limits, image?.agents);
    if (!image) return;
    copyHeader(image, this);
    for (const mail of image.mailbox) this.mailbox.add(...mail);
    for (const posting of image.outbox) this.post(posting);
    for (const [id, timer] of image.timers) this.addTimer(id, timer);
    for (const [id, event] of image.events) this.events.add(id, event, Infinity, Infinity);
    for (const [id, letter] of image.letters) this.letters.add(id, letter, Infinity, Infinity);
    for (const [key, keyed] of image.keys) this.keys.add(key, keyed, Infinity, Infinity);
    if (image.digests) this.digests = new KeyDigests(image.digests);
  }

  get senders(): number {
    return this.clients.size + this.agents.size;
  }

  replyCacheOf(sender: string): ReplyCache {
    return sender[0] === AGENT_SENDER ? this.agents : this.clients;
  }

  /** The earlier life that made the send, call or effect with this serial, if one did. */
  forebearOf(serial: number): string | undefined {
    return this.forebears?.find(([, last]) => serial <= last)?.[0];
  }

  /** Makes this the ledger of a new life, which inherits what the group `gid` had in flight. */
  descendFrom(gid: string): void {
    this.forebears = [...(this.forebears ?? []), [gid, this.lastSerial]];
    const serials = [...this.outbox.keys(), ...(this.record?.steps.map((step) => step[1]) ?? [])];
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
    return image;
  }

  apply(entry: Entry): void {
    this.index++;
    switch (entry[0]) {
      case Op.Answer: {
        const sender = entry[4];
        const sessions = this.replyCacheOf(sender);
        sessions.take(sender, entry[5], entry[6], entry[7]);
        sessions.remember(sender, entry[6], entry[2]);
        if (entry[3]) this.absorb(entry[3]);
        return;
      }
      case Op.Accept:
        return this.accept(entry[1], entry[2], entry[3]);
      case Op.Finish:
        return this.finish(entry[2], entry[3]);
      case Op.Issue:
        this.record ??= { startedAt: entry[3], seed: entry[4], steps: [], results: [] };
        this.record.steps.push([entry[1], ++this.lastSerial, entry[2]]);
        return;
      case Op.Result:
        this.record!.results.push([entry[1], entry[2], entry[3]]);
        // The turn gets further, so it is not what kills its leaders.
        this.mailbox.first!.attempts = 0;
        return;
      case Op.Attempt:
        this.mailbox.first!.attempts++;
        return;
      case Op.Fire: {
        const [handler, args, , , suspect] = this.timers.get(entry[1])!;
        return this.mailbox.add('', [0, 0, SEND, handler, args, null], entry[1], suspect ? 1 : 0);
      }
      case Op.Sent:
        this.outboxBytes -= this.outbox.get(entry[1])![1][4].length;
        this.outbox.delete(entry[1]);
        if (entry[2]) this.bury(entry[2]);
        return;
      case Op.Ack:
        return this.replyCacheOf(entry[1]).acknowledge(entry[1], entry[2]);
      case Op.Reject: {
        const [, sender, serial, reply] = entry;
        this.mailbox.remove((mail) => mail.sender === sender && mail.message[0] === serial);
        return this.replyCacheOf(sender).remember(sender, serial, reply);
      }
      case Op.Migrate:
        this.version = entry[2];
        return;
      case Op.Epoch:
        if (entry[2]) this.lastSerial += (entry[1] - this.epoch) * SERIALS_PER_EPOCH;
        this.epoch = entry[1];
        if (!entry[3]) this.interruptSends();
        if (entry[2]) this.rollback = [this.epoch, this.index - 1, ...entry[2]];
        return;
      case Op.Barrier:
        if (entry[1]) this.restamp(entry[1]);
        if (entry[2]) this.ageDigests(entry[2]);
        return;
      default:
        // Passing over it would let this replicant drift from the others unseen.
        throw new DarxError('INCOMPATIBLE', 'An entry is from a newer darx. Upgrade this server.');
    }
  }

  private accept(sender: string, ack: number, message: Message): void {
    this.replyCacheOf(sender).take(sender, ack, message[0], message[1]);
    this.mailbox.add(sender, message, 0, isSuspect(message) ? 1 : 0);
    if (this.suspended && message[2] === CONTROL) this.mailbox.promoteControls();
  }

  private finish(reply: Reply, outputs: Outputs | null): void {
    const { sender, message, timer } = this.mailbox.shift();
    this.record = null;
    if (message[2] !== CONTROL) this.digests?.turnEnded();
    if (sender) this.replyCacheOf(sender).remember(sender, message[0], reply);
    if (timer) {
      const [handler, args, , everyMs] = this.timers.get(timer)!;
      const mark: [] | [true] = outputs?.suspect ? [true] : [];
      if (outputs?.again === undefined) this.deleteTimer(timer);
      else this.timers.set(timer, [handler, args, outputs.again, everyMs, ...mark]);
    }
    if (this.phase === 'starting') {
      this.phase = isFailure(reply) ? 'ended' : 'running';
      if (isFailure(reply)) this.startError = reply[0];
    }
    if (outputs) this.absorb(outputs);
  }

  private absorb(outputs: Outputs): void {
    const { limits } = this;
    for (const [target, [serial, ...rest]] of outputs.sends ?? []) {
      this.post([target, [serial || ++this.lastSerial, ...rest]]);
    }
    for (const timer of outputs.timers ?? []) this.addTimer(++this.lastTimer, timer);
    if (outputs.cancels) {
      for (const id of outputs.cancels) this.deleteTimer(id);
      this.mailbox.remove(({ timer }) => timer !== 0 && !this.timers.has(timer));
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
    if (outputs.letter) this.bury(outputs.letter);
    if (outputs.forget) this.letters.delete(outputs.forget);
    this.criticality = outputs.criticality ?? this.criticality;
    this.suspended = outputs.suspended ?? this.suspended;
    if (outputs.suspended) this.mailbox.promoteControls();
    if (outputs.ended) this.phase = 'ended';
  }

  private ageDigests(ms: number): void {
    this.digests?.age(ms, this.limits.idempotencyMs, this.mailbox.length);
    if (this.digests?.size === 0) this.digests = undefined;
  }

  private restamp([stamp, serials]: Restamp): void {
    const chosen = new Set(serials);
    for (const step of this.record?.steps ?? []) if (chosen.has(step[1])) step[2] = stamp;
    for (const serial of serials) {
      const message = this.outbox.get(serial)?.[1];
      if (message) message[1] = stamp;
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

  private addTimer(id: number, timer: TimerSpec): void {
    this.timers.set(id, timer);
    this.timerBytes += timer[1].length;
  }

  private deleteTimer(id: number): void {
    this.timerBytes -= this.timers.get(id)?.[1].length ?? 0;
    this.timers.delete(id);
  }

  private post(posting: OutboxItem): void {
    this.outbox.set(posting[1][0], posting);
    this.outboxBytes += posting[1][4].length;
  }

  private bury(letter: StoredDeadLetter): void {
    const { deadLetters, deadLetterBytes } = this.limits;
    this.letters.add(++this.lastLetter, letter, deadLetters, deadLetterBytes);
  }
}
