// A member's sends go out in rounds, one call at a time. What gathers during a round makes up the
// next, and a round that flow control refuses is tried again, so the sender's order always holds.
import { DarxError } from '../../api.js';
import { costOf, type Batch, type Lane, type SendReceipt } from './channel-agent.js';
import { abortedError } from '../common/errors.js';
import type { Callback } from './inbox.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import type { Address } from '../common/view.js';
import { Condition, onAbort } from '../common/waiting.js';

export interface Outgoing {
  lane: Lane;
  destination: Address | undefined;
  bytes: Uint8Array;
  signal?: AbortSignal;
}

interface Pending extends Outgoing {
  callback: Callback | undefined;
  /** Whether it is in the round that is under way. */
  sending: boolean;
  settle(outcome: Promise<void> | DarxError): void;
}

interface OutboxOwner {
  label: string;
  send(batches: Batch[], blocking: boolean): Promise<SendReceipt>;
  /** Resolves once this member has got that far. */
  arrived(serial: number): Promise<void>;
}

export class Outbox {
  private readonly pending = new Set<Pending>();
  /** Those that were sent from a receiver's callback. */
  private readonly blockers = new Set<Pending>();
  private readonly changed = new Condition();
  private bytes = 0;
  private pumping = false;
  private resumedAt = 0;
  private newBlocker = false;
  private failure: DarxError | undefined;

  constructor(private readonly owner: OutboxOwner) {}

  send(message: Outgoing, callback: Callback | undefined): Promise<void> {
    const { label } = this.owner;
    const { signal } = message;
    const aborted = (): DarxError => abortedError(`A send to the ${label}`, signal!);
    if (this.failure) throw this.failure;
    if (signal?.aborted) throw aborted();
    if (this.bytes >= BLOCK_LIMITS.outboxBytes) {
      throw new DarxError(
        'LIMIT_EXCEEDED',
        `Cannot send to the ${label}: ${this.bytes} bytes already wait for a slow member or for the cluster. Await each send.`,
        { outcome: 'not-handled' },
      );
    }
    return new Promise((resolve, reject) => {
      const entry: Pending = {
        ...message,
        callback,
        sending: false,
        settle: (outcome) => {
          if (!this.pending.delete(entry)) return;
          this.blockers.delete(entry);
          this.bytes -= costOf(entry.bytes);
          unlisten();
          if (outcome instanceof Promise) resolve(outcome);
          else reject(outcome);
        },
      };
      const unlisten = onAbort(signal, () => {
        if (!entry.sending) entry.settle(aborted());
      });
      this.pending.add(entry);
      this.bytes += costOf(entry.bytes);
      if (callback) {
        this.blockers.add(entry);
        this.newBlocker = true;
        this.changed.notify();
      }
      if (!this.pumping) void this.pump();
    });
  }

  resume(serial: number): void {
    this.resumedAt = serial;
    this.changed.notify();
  }

  /** Resolves once nothing is left to send, or ever will be. */
  flushed(): Promise<void> {
    return this.changed.until(() => !this.pumping || this.failure !== undefined);
  }

  /** The round that is under way still gets its true answer. */
  stop({ code, message, cause }: DarxError): void {
    this.failure ??= new DarxError(code, message, { cause, outcome: 'not-handled' });
    for (const entry of this.pending) if (!entry.sending) entry.settle(this.failure);
    this.changed.notify();
  }

  private async pump(): Promise<void> {
    this.pumping = true;
    // What is sent in one go travels, and is received, together.
    await Promise.resolve();
    while (this.pending.size > 0) {
      const round = this.nextRound();
      try {
        await this.sendRound(round);
      } catch (error) {
        for (const entry of round) entry.settle(error as DarxError);
      }
    }
    this.pumping = false;
    this.changed.notify();
  }

  private nextRound(): Pending[] {
    const round: Pending[] = [];
    let cost = 0;
    for (const entry of this.pending) {
      const previous = round.at(-1);
      cost += costOf(entry.bytes);
      if (!previous || !sameBatch(previous, entry)) cost += BLOCK_LIMITS.batchOverheadBytes;
      if (previous && cost > BLOCK_LIMITS.roundBytes) break;
      entry.sending = true;
      round.push(entry);
    }
    return round;
  }

  private async sendRound(round: Pending[]): Promise<void> {
    const { owner } = this;
    const batches: Batch[] = [];
    for (const entry of round) {
      const { lane, destination, bytes } = entry;
      const last = batches.at(-1);
      if (last && sameBatch(last, entry)) last.messages.push(bytes);
      else batches.push({ lane, destination, messages: [bytes] });
    }
    const { verdict, serial, absent } = await owner.send(batches, this.blocking());
    if (verdict === 'sent') {
      const arrived = owner.arrived(serial);
      for (const { destination, settle } of round) {
        settle(absent.includes(destination!) ? noMember(destination!, owner.label) : arrived);
      }
      return;
    }
    for (const entry of round) {
      entry.sending = false;
      if (entry.signal?.aborted) {
        entry.settle(abortedError(`A send to the ${owner.label}`, entry.signal));
      }
    }
    await this.changed.until(() => !!this.failure || this.resumedAt > serial || this.newBlocker);
    if (this.failure) this.stop(this.failure);
  }

  /** Whether the receiver waits for something in here, which all before it must make way for. */
  private blocking(): boolean {
    this.newBlocker = false;
    for (const entry of this.blockers) {
      if (entry.callback!.running) return true;
      this.blockers.delete(entry);
    }
    return false;
  }
}

function sameBatch(a: Omit<Batch, 'messages'>, b: Omit<Batch, 'messages'>): boolean {
  return a.lane === b.lane && a.destination === b.destination;
}

function noMember(address: Address, label: string): DarxError {
  return new DarxError(
    'UNAVAILABLE',
    `Cannot reach ${address}: it is not a member of the ${label}. Pick one from the current view.`,
    { outcome: 'not-handled' },
  );
}
