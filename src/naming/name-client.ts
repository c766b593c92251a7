/**
 * A server's way to the built-in name service. It keeps one link, and dials again whenever that
 * breaks. A call is sent once at most: one that was under way fails with its link, while one that
 * was not sent yet waits a moment for the next. Every new link starts the watch with a reset.
 */
import { hasCode, invariant } from '../base/assert.js';
import type { Timer } from '../base/clock.js';
import type { Env } from '../base/env.js';
import { DarxError } from '../base/errors.js';
import { unpack } from '../base/pack.js';
import { Link } from '../transport/link.js';
import type { Network } from '../transport/network.js';
import { BatchingNameService, type Call, reconnectMs, runsOf, swappedAt } from './calls.js';
import {
  GREETING,
  ITEM_BYTES,
  NOTICE_BYTES,
  type ToClient,
  type WireCall,
  type WireChange,
  type WireResult,
} from './name-protocol.js';
import type { NameRecord, NameWatcher } from './name-service.js';

// Waits count timer ticks, not time, so that a stall of this process cannot use them up.
const TICK_MS = 500;
/** How long a call waits for a link. */
const TICKS_TO_CONNECT = 4;
/** How long a name server that lives, but whose disk hangs, may leave calls unanswered. */
const TICKS_TO_ANSWER = 10;

export class NameClient extends BatchingNameService {
  private link: Link | undefined;
  /** Whether a name server has greeted back on `link`. */
  private connected = false;
  /** Calls on the wire. The first `answered` have their results. */
  private sent: Call[] = [];
  private answered = 0;
  private watcher: NameWatcher | undefined;
  /** A reset that is coming in, and the changes that overtook it. */
  private reset: { records: NameRecord[]; changes: Uint8Array[] } | undefined;
  private failures = 0;
  private lastFailure: DarxError | undefined;
  private redial: Timer | undefined;
  private ticker: Timer | undefined;
  private idleTicks = 0;

  constructor(
    env: Env,
    private readonly network: Network,
    private readonly address: string,
  ) {
    super(env);
    this.dial();
  }

  watch(watcher: NameWatcher): void {
    invariant(!this.watcher, 'a name service has one watcher at most');
    this.watcher = watcher;
    if (this.connected) this.startWatch();
  }

  protected send(): void {
    if (this.waiting.length === 0) return;
    if (!this.ticker) {
      this.idleTicks = 0;
      this.ticker = this.env.clock.after(TICK_MS, this.tick);
    }
    if (!this.connected) return;
    const link = this.link!;
    for (const run of runsOf(this.waiting.splice(0), NOTICE_BYTES, sizeOf)) {
      for (const call of run) this.sent.push(call);
      link.send(['calls', run.map(toWire)]);
      link.flush();
    }
  }

  protected shutDown(error: DarxError): void {
    this.redial?.cancel();
    this.ticker?.cancel();
    this.link?.close(error);
  }

  private dial(): void {
    const link = new Link(this.env, this.network.dial(this.address, 'server'), 'peer', {
      notice: (notice) => this.receive(notice as ToClient),
      closed: (error) => this.disconnect(error),
    });
    this.link = link;
    // On a link that has closed, this does nothing.
    const refuse = (): void =>
      link.close(new DarxError('INCOMPATIBLE', 'What listens there is not a darx name server.'));
    link.request(GREETING).then((answer) => {
      if (answer === GREETING && !link.closed) this.connect();
      else refuse();
    }, refuse);
  }

  private connect(): void {
    if (this.lastFailure) this.env.log.info(`Reached the name server at ${this.address}.`);
    this.connected = true;
    this.failures = this.idleTicks = 0;
    this.lastFailure = undefined;
    if (this.watcher) this.startWatch();
    this.send();
  }

  private disconnect(cause: DarxError): void {
    const wasConnected = this.connected;
    const unanswered = this.sent.slice(this.answered);
    this.link = this.reset = undefined;
    this.connected = false;
    this.sent = [];
    this.answered = 0;
    const error = this.closed ? cause : this.explain(cause);
    for (const call of unanswered) call.reject(error);
    if (this.closed) return;
    if (error.code !== 'UNAVAILABLE') this.rejectWaiting(error);
    if (wasConnected) {
      this.idleTicks = 0;
      this.env.log.warn(error.message);
    } else if (error.code !== this.lastFailure?.code) this.env.log.debug(error.message);
    this.lastFailure = error;
    // Even a refusal is tried again: an operator may mend the name server's side of it.
    this.redial = this.env.clock.after(reconnectMs(this.env, this.failures++), () => this.dial());
  }

  private explain(cause: DarxError): DarxError {
    const lasting = hasCode(
      cause as unknown,
      'UNAUTHENTICATED',
      'INCOMPATIBLE',
      'INVALID_ARGUMENT',
    );
    return new DarxError(
      lasting ? cause.code : 'UNAVAILABLE',
      `Cannot ${lasting ? 'use' : 'reach'} the name server at ${this.address}. ${cause.message}`,
      { cause },
    );
  }

  private readonly tick = (): void => {
    this.ticker = undefined;
    if (this.waiting.length === 0 && this.sent.length === 0) return;
    this.ticker = this.env.clock.after(TICK_MS, this.tick);
    if (++this.idleTicks < (this.connected ? TICKS_TO_ANSWER : TICKS_TO_CONNECT)) return;
    this.idleTicks = 0;
    const silence = new DarxError('UNAVAILABLE', 'It does not answer.');
    if (this.connected) this.link!.close(silence);
    else this.rejectWaiting(this.lastFailure ?? this.explain(silence));
  };

  private startWatch(): void {
    this.reset = { records: [], changes: [] };
    this.link!.send(['watch']);
  }

  private receive(notice: ToClient): void {
    if (!this.connected) return;
    this.idleTicks = 0;
    const [op, payload] = notice;
    switch (op) {
      case 'results':
        return this.settle(payload);
      case 'records':
        for (const [key, value, revision] of payload) {
          this.reset!.records.push({ key, value, revision });
        }
        return this.link!.send(['more']);
      case 'reset': {
        const { records, changes } = this.reset!;
        this.reset = undefined;
        this.watcher!.reset(records, payload);
        for (const packed of changes) this.deliver(packed);
        return;
      }
      case 'changes':
        if (this.reset) this.reset.changes.push(payload);
        else this.deliver(payload);
        return;
      default:
        throw new Error(`a name server does not send ${JSON.stringify(op)}`);
    }
  }

  private settle(results: WireResult[]): void {
    for (const result of results) {
      const call = this.sent[this.answered]!;
      if (typeof result === 'number') call.resolve(swappedAt(call, result));
      else if (!result) call.resolve({ swapped: false, record: undefined });
      else {
        const [value, revision] = result;
        call.resolve({ swapped: false, record: { key: call.key, value, revision } });
      }
      this.answered++;
    }
    if (this.answered * 2 < this.sent.length) return;
    this.sent = this.sent.slice(this.answered);
    this.answered = 0;
  }

  private deliver(packed: Uint8Array): void {
    for (const [key, value, revision] of unpack<WireChange[]>(packed)) {
      if (this.closed) return;
      this.watcher!.change(key, value ?? undefined, revision);
    }
  }
}

function sizeOf(call: Call): number {
  return call.bytes + ITEM_BYTES;
}

function toWire({ key, expected, value }: Call): WireCall {
  return expected === undefined ? [key] : [key, expected, value ?? null];
}
