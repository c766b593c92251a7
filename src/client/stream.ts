/**
 * One sender's messages to one agent. They stay here until they are answered. Whenever the way to
 * the leader breaks, a new channel is opened and all that are unanswered go again, in order: the
 * agent's reply cache knows those that it has had.
 */
import {
  CONTROL,
  Msg,
  interrupt,
  type Message,
  type Reply,
  type Restamp,
} from '../agent/ledger/entry.js';
import { hasCode, invariant } from '../base/assert.js';
import type { DarxError, ErrorCode } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import type { Connection, ChannelOwner } from './connection.js';
import { LeaderSearch } from './leader-search.js';
import type { Outgoing } from './outgoing.js';
import { splitGid, type Closure } from './protocol.js';
import { SETTLED_MS, type Router } from './router.js';
import { Window } from './window.js';

/** So many finished messages may lie in the queue before they are cleared out. */
const SLACK = 64;

/** After any other error an agent tries again, since an operator may mend the cause. */
const FINAL_FOR_AGENTS = [
  'UNKNOWN_AGENT',
  'AGENT_LOST',
  'UNKNOWN_TYPE',
  'INVALID_ARGUMENT',
] as const;

const starts = ({ message }: Outgoing): boolean => message[Msg.extras]?.start === true;

export interface StreamSource {
  readonly router: Router;
  readonly id: string;
  /**
   * An agent never gives up for want of a leader or of room, and acknowledges a reply only once it
   * has committed it.
   */
  readonly isAgent: boolean;
  /** Whether it is an agent that has ended, and only waits for its last sends. */
  readonly hasEnded: () => boolean;
  /** The `sentAt` of later messages must lie beyond this. */
  watermark: number;
  /** So many messages more than `windowMessages` may be on the wire. */
  readonly extraWindow: number;
  /** Calls back once the messages may leave under their new `sentAt`. */
  readonly commitRestamp: (restamp: Restamp, then: () => void) => void;
}

export class Stream implements ChannelOwner {
  /** When a message was last added. */
  usedAt = 0;
  /** Whether it last led to an agent in a shard. */
  keyed = false;
  private readonly waiting = new Queue<Outgoing>();
  /** Sent through the present channel. */
  private readonly window = new Window<Outgoing>();
  /** The serials whose replies an agent has yet to release. */
  private held: Set<number> | undefined;
  /** The unanswered controls, in order. */
  private controls: Set<Outgoing> | undefined;
  private count = 0;
  private bytes = 0;

  private lastSerial = 0;
  private channel:
    { connection: Connection; id: number; gid: string; openedAt: number } | undefined;
  /** The incarnation of the agent that last may have taken a message. */
  private gid: string | undefined;
  private readonly search = new LeaderSearch();
  private searching = false;
  private flushDue = false;
  private restamping = false;

  constructor(
    private readonly source: StreamSource,
    private readonly name: string,
  ) {}

  get idle(): boolean {
    return this.count === 0 && !this.held?.size;
  }

  /** Whether a further message would have to wait for an answer to an earlier one. */
  get jammed(): boolean {
    const { windowMessages, windowBytes } = this.source.router.env.limits;
    return this.count >= windowMessages || this.bytes >= windowBytes;
  }

  get hasControls(): boolean {
    return Boolean(this.controls?.size);
  }

  /** The first unanswered control, if it has yet to leave. */
  get nextControl(): Outgoing | undefined {
    const [first] = this.controls ?? [];
    const away = first?.inFlight || first?.maybe || first?.diverted;
    return away || first?.gated ? undefined : first;
  }

  add(item: Outgoing): void {
    const { queuedMessages, queuedBytes } = this.source.router.env.limits;
    this.usedAt = item.since;
    this.count++;
    this.bytes += item.message[Msg.args].length;
    // Controls have room of their own, since it may take one to get the others moving.
    const overflows =
      item.message[Msg.kind] === CONTROL
        ? (this.controls ??= new Set()).add(item).size > queuedMessages
        : this.count > queuedMessages || this.bytes > queuedBytes;
    if (overflows && !this.source.isAgent) {
      const text = `Too many messages wait to go to agent "${this.name}". Await some before sending more.`;
      return this.fail(item, 'LIMIT_EXCEEDED', text);
    }
    this.lastSerial = Math.max(this.lastSerial, item.message[Msg.serial]);
    this.waiting.push(item);
    this.flushSoon();
  }

  /** Ends a message with an error that says whether it may have been handled. */
  fail(item: Outgoing, code: ErrorCode, text: string, cause?: unknown): void {
    if (!item.done) this.finish(item, item.error(code, text, cause));
  }

  /** Leaves it to the caller to deliver a control, and to pass its result to the returned function. */
  divert(item: Outgoing): (result: Reply | DarxError) => void {
    item.diverted = true;
    return (result) => {
      if (!item.done) this.finish(item, result);
    };
  }

  /** Keeps a control back until `ready` resolves, and withdraws it if that rejects. */
  gate(item: Outgoing, ready: Promise<unknown>): void {
    item.gated = true;
    ready.then(
      () => {
        item.gated = false;
        this.flushSoon();
      },
      (error: unknown) => this.fail(item, 'ABORTED', 'The control was withdrawn.', error),
    );
  }

  timeOut(item: Outgoing, ms: number): void {
    const why = this.search.trouble
      ? ` ${this.search.trouble.reason}`
      : this.channel
        ? ''
        : ' No server has answered yet.';
    this.fail(
      item,
      'TIMEOUT',
      `No answer from ${this.name}.${item.message[Msg.handler]} in ${ms} ms.${why}`,
    );
  }

  failAll(code: ErrorCode, text: string): void {
    for (const item of this.unanswered()) this.fail(item, code, text);
  }

  /** Applies the default deadline, for which a timer for each message would cost too much. */
  sweep(now: number): void {
    const { callTimeoutMs } = this.source.router.env.limits;
    if (this.source.isAgent || now - (this.window.first?.since ?? now) < callTimeoutMs) return;
    for (const item of this.window.all()) {
      if (now - item.since < callTimeoutMs) return;
      if (!item.timer) this.timeOut(item, callTimeoutMs);
    }
  }

  release(item: Outgoing): void {
    if (!item.done) this.forget(item);
    this.held?.delete(item.message[Msg.serial]);
  }

  close(): void {
    this.channel?.connection.closeChannel(this.channel.id, this.ack());
    this.channel = undefined;
  }

  replied(serial: number, reply: Reply): void {
    const item = this.window.find(serial);
    if (this.search.trouble) this.search.reset();
    if (item) this.finish(item, reply);
  }

  channelBroken(error: DarxError): void {
    for (const { message } of this.window.all()) interrupt(message);
    this.reopen(Infinity, `The connection to the leader of "${this.name}" broke: ${error.message}`);
  }

  channelClosed(seen: number, why: Closure, detail: string | number): void {
    const { name, source } = this;
    const refused = this.window.all().filter(({ message }) => message[Msg.serial] > seen);
    const state = why === 'gone' ? 'is ending' : 'has no leader yet';
    const reason = why === 'blocked' ? String(detail) : `Agent "${name}" ${state}.`;
    this.reopen(seen, reason);
    if (why === 'expired') {
      this.restamp(Number(detail));
    } else if (why === 'full' && !source.isAgent) {
      const text = `The mailbox of agent "${name}" is full. Send more slowly, or resume it if it is suspended.`;
      // A control that was merely behind the refused message may still find room.
      for (const item of refused) {
        if (item.message[Msg.serial] === detail || item.message[Msg.kind] !== CONTROL)
          this.fail(item, 'MAILBOX_FULL', text);
      }
    } else if (why === 'gone' && source.isAgent) {
      // An agent that ends waits for its last sends, so these must not wait for it.
      // What starts a keyed agent can wait for the next incarnation, unless its sender is ending too.
      const waits = (item: Outgoing): boolean => starts(item) && !source.hasEnded();
      for (const item of refused)
        if (!waits(item)) this.fail(item, 'UNKNOWN_AGENT', `Agent "${name}" has ended.`);
      if (refused.some(waits)) return;
    } else if (why !== 'full') return;
    if (why !== 'full' || !source.isAgent) this.search.reset();
    this.search.after = 0;
  }

  private unanswered(): Outgoing[] {
    return [...this.window.all(), ...this.waiting.toArray()].filter(({ done }) => !done);
  }

  private forget(item: Outgoing): void {
    item.done = true;
    item.timer?.cancel();
    this.count--;
    this.bytes -= item.message[Msg.args].length;
    this.window.remove(item);
    this.controls?.delete(item);
    // Behind a message that waits for long, those that have timed out would pile up.
    if (this.waiting.length > 2 * this.count + SLACK) {
      this.waiting.replace(this.waiting.toArray().filter(({ done }) => !done));
    }
    if (this.waiting.length > 0) this.flushSoon();
  }

  private finish(item: Outgoing, result: Reply | DarxError): void {
    this.forget(item);
    if (this.source.isAgent) (this.held ??= new Set()).add(item.message[Msg.serial]);
    item.settle(result);
  }

  /** The agent has forgotten this sender. What it cannot have had may go again, with a new `sentAt`. */
  private restamp(watermark: number): void {
    this.source.watermark = Math.max(this.source.watermark, watermark);
    const text = `Agent "${this.name}" has forgotten this sender, so it cannot take a retry.`;
    const fresh: Message[] = [];
    let sentAt = Math.max(watermark + 1, this.source.router.scope.now());
    for (const item of this.unanswered()) {
      if (!item.maybe) {
        fresh.push(item.message);
        sentAt = Math.max(sentAt, item.message[Msg.sentAt]);
      } else if (item.message[Msg.sentAt] <= watermark) this.fail(item, 'SENDER_EXPIRED', text);
    }
    if (fresh.length === 0) return;
    // All get one time: once the first is taken, the agent does not check those of the others.
    for (const message of fresh) message[Msg.sentAt] = sentAt;
    this.restamping = true;
    this.source.commitRestamp([sentAt, fresh.map(([serial]) => serial)], () => {
      this.restamping = false;
      this.flushSoon();
    });
  }

  /** The channel is gone. It took nothing beyond the serial `seen`. */
  private reopen(seen: number, reason: string): void {
    const now = this.source.router.scope.monotonic();
    invariant(this.channel, 'only an open channel closes');
    if (now - this.channel.openedAt >= SETTLED_MS) this.search.reset();
    if (seen > 0) this.gid = this.channel.gid;
    this.channel = undefined;
    for (const item of this.window.all()) item.maybe ||= item.message[Msg.serial] <= seen;
    this.waiting.replace(this.unanswered());
    this.window.clear();
    if (this.count === 0) return this.search.reset();
    this.search.failed(now, reason);
    this.flushSoon();
  }

  private ack(): number {
    let least = (this.window.first ?? this.waiting.at(0))?.message[Msg.serial] ?? Infinity;
    if (this.held) for (const serial of this.held) least = Math.min(least, serial);
    return Math.min(least - 1, this.lastSerial);
  }

  private flushSoon(): void {
    if (this.flushDue) return;
    this.flushDue = true;
    this.source.router.batcher.soon(this.flush);
  }

  private readonly flush = (): void => {
    this.flushDue = false;
    while (this.waiting.at(0)?.done) this.waiting.shift();
    if (this.waiting.length === 0 || this.waiting.at(0)!.gated) return;
    if (!this.channel) {
      void this.connect();
      return;
    }
    if (this.restamping) return;
    const { windowMessages, windowBytes } = this.source.router.env.limits;
    const messages: Message[] = [];
    const { window } = this;
    const before = window.bytes;
    const most = windowMessages + this.source.extraWindow;
    while (window.size < most && window.bytes < windowBytes) {
      const item = this.waiting.at(0);
      if (!item || this.mustWait(item)) break;
      this.waiting.shift();
      if (item.done) continue;
      window.add(item);
      messages.push(item.message);
    }
    if (messages.length === 0) return;
    const bytes = window.bytes - before + 32 * messages.length;
    this.channel.connection.send(['submit', this.channel.id, this.ack(), messages], bytes);
  };

  private mustWait(item: Outgoing): boolean {
    if (!this.controls?.has(item)) return false;
    if (item.diverted || item.gated) return true;
    // Until it has resumed, an agent lets a control pass the messages that it holds.
    for (const earlier of this.controls) {
      if (earlier === item) break;
      if (earlier.message[Msg.handler] === 'resume') return true;
    }
    return false;
  }

  private async connect(): Promise<void> {
    const { router, id } = this.source;
    if (this.searching) return;
    this.searching = true;
    let began = this.search.lastTry;
    while (this.count > 0 && !this.channel && !router.scope.closed) {
      await router.pause(this.search.attempt - 1, began);
      began = this.search.lastTry = router.scope.monotonic();
      this.failOverdue(began);
      const unanswered = this.unanswered();
      try {
        this.search.gid = unanswered.some(({ maybe }) => maybe) ? this.gid : undefined;
        this.search.start = unanswered.some(starts);
        const [route, connection] = await router.leader(this.name, this.search);
        if (!connection.isOpen) continue;
        const { gid } = route;
        if (this.gid !== undefined && gid !== this.gid) {
          // Only the name service can say that the agent has left the group that had its messages.
          if (route.range && this.search.gid && this.search.attempt++ === 0) continue;
          // A group that has a key's name knows what the key's shard has had.
          const promoted = !route.range && splitGid(this.gid).key !== undefined;
          if (!promoted) this.failForOldIncarnation();
        }
        this.keyed = route.range !== undefined;
        const openedAt = router.scope.monotonic();
        this.channel = { connection, id: connection.openChannel(this, gid, id), gid, openedAt };
      } catch (error) {
        const { code, message } = error as DarxError;
        // A message that came later may be meant for an agent that has been started since, or start it.
        const asked = unanswered.filter(({ done }) => !done);
        if (
          hasCode(error, 'UNAVAILABLE') ||
          (this.source.isAgent && !hasCode(error, ...FINAL_FOR_AGENTS))
        ) {
          this.search.failed(began, message);
        } else for (const item of asked) this.fail(item, code ?? 'INTERNAL', message);
      }
    }
    this.searching = false;
    if (this.channel) this.flush();
    else this.search.reset();
  }

  private failOverdue(now: number): void {
    const { trouble } = this.search;
    const { unavailableMs } = this.source.router.env.limits;
    if (this.source.isAgent || !trouble || now - trouble.since < unavailableMs) return;
    for (const item of this.unanswered()) {
      if (!item.timer && now - item.since >= unavailableMs)
        this.fail(item, 'UNAVAILABLE', trouble.reason);
    }
  }

  /** The name belongs to a new agent, which must not get what the old one may have had. */
  private failForOldIncarnation(): void {
    for (const item of this.unanswered()) {
      if (item.maybe) this.fail(item, 'UNKNOWN_AGENT', `Agent "${this.name}" has been terminated.`);
    }
  }
}
