import { DarxError, type DarxClient } from '../../api.js';
import { ChannelAgent } from './channel-agent.js';
import { check, checkOptions, checkTimeout, show } from '../common/checks.js';
import { Connection, type Tap } from './connection.js';
import { closedError, isFatal } from '../common/errors.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import { Listeners } from '../common/listeners.js';
import { openGroup, type Group } from '../common/membership.js';
import { encodeMessage } from './message.js';
import type { BlockOptions } from '../common/options.js';
import type { Receiver } from './receiver.js';
import type { Address, View } from '../common/view.js';
import { onAbort, pause } from '../common/waiting.js';

/** How to join a channel. */
export interface ChannelOptions extends BlockOptions {
  /** Whether a member that was excluded connects again by itself. The default is false. */
  rejoin?: boolean;
  /** How long a join waits for each next part of the state, before TIMEOUT. The default is 60,000. */
  stateTimeoutMs?: number;
}

/** How to send a message. */
export interface SendOptions {
  /** The one member that receives it. By default all do. */
  to?: Address;
  headers?: Readonly<Record<string, unknown>>;
  /** Out of band: it is received as soon as it arrives, even while the receiver is busy. */
  oob?: boolean;
  /** Withdraws the message, with ABORTED, if it has not left yet. */
  signal?: AbortSignal;
}

/** Hears what becomes of this member. Its methods are not awaited. */
export interface ChannelListener {
  /** It has joined again. */
  connected?(): unknown;
  /** `error` says why, unless the member asked for it: usually, that it was excluded. */
  disconnected?(error: DarxError | undefined): unknown;
  /** `error` says why, unless the member asked for it: usually, that the agent is gone. */
  closed?(error: DarxError | undefined): unknown;
}

/**
 * A named group whose members receive the same multicasts and views in the same order.
 *
 * @example
 * ```ts
 * const room = await Channel.join<string>(darx, 'room', {
 *   receive: ({ sender, payload }) => console.log(`${sender}: ${payload}`),
 * });
 * await room.send('hello');
 * ```
 */
export class Channel<Payload = unknown> {
  private readonly listeners: Listeners<ChannelListener>;
  private readonly unlisten: () => void;
  /** The latest one, which may still be joining or may have ended. */
  private connection!: Connection;
  private latestView!: View;
  private joined = false;
  private joining: Promise<void> | undefined;
  private leaving: Promise<void> | undefined;
  /** Counts each `disconnect` and `close`, which call off the joins that began before. */
  private departures = 0;
  private failure: DarxError | undefined;
  private closing: Promise<void> | undefined;

  /**
   * Joins the channel of this name, which is created if need be. It resolves once the receiver has
   * had its first view and the group's state, and before any message.
   */
  static async join<Payload = unknown>(
    darx: DarxClient,
    name: string,
    receiver: Receiver<Payload> = {},
    options: ChannelOptions = {},
  ): Promise<Channel<Payload>> {
    const channel = await Channel.create(darx, name, receiver, options);
    await channel.start();
    return channel;
  }

  /** @internal */
  static async create<Payload>(
    darx: DarxClient,
    name: string,
    receiver: Receiver<Payload>,
    options: ChannelOptions,
    moreOptions: string[] = [],
  ): Promise<Channel<Payload>> {
    check(
      typeof receiver === 'object' && receiver !== null,
      () => `Cannot use ${show(receiver)} as a receiver. Pass { receive(message) { … } }.`,
    );
    checkTimeout(options?.stateTimeoutMs ?? 0, 'stateTimeoutMs');
    const known = ['rejoin', 'stateTimeoutMs', ...moreOptions];
    return new Channel(
      await openGroup(darx, ChannelAgent, name, options, known),
      receiver,
      options,
    );
  }

  /** @internal */
  tap: Tap | undefined;
  /** @internal */
  readonly group: Group<ChannelAgent>;

  private constructor(
    group: Group<ChannelAgent>,
    private readonly receiver: Receiver<Payload>,
    private readonly options: ChannelOptions,
  ) {
    this.group = group;
    this.listeners = new Listeners(group.report);
    this.unlisten = onAbort(group.darx.signal, () => void this.close());
  }

  /** The name that it was joined with. */
  get name(): string {
    return this.group.name;
  }

  /** The agent behind it, for `darx.findTask`. */
  get agentName(): string {
    return this.group.task.name;
  }

  /** This member. It changes with each `connect()`. */
  get address(): Address {
    return this.connection.address;
  }

  /** The latest view that the receiver has been told of. */
  get view(): View {
    return this.latestView;
  }

  /** The members of that view, oldest first. */
  get members(): readonly Address[] {
    return this.latestView.members;
  }

  /** Whether this member is in the group, as far as it knows. */
  get connected(): boolean {
    return this.joined;
  }

  /**
   * Sends to all members, this one included, or to one. It resolves once the group holds the
   * message, and waits while a member is a whole window behind. It rejects with UNAVAILABLE if this
   * member is not connected or `to` is no member, and otherwise fails as a call does.
   */
  async send(payload: Payload, options: SendOptions = {}): Promise<void> {
    const connection = this.current();
    checkOptions(options, ['to', 'headers', 'oob', 'signal']);
    const { to, headers, oob, signal } = options;
    check(
      typeof to === 'string' || !('to' in options),
      () => `Cannot send to ${show(to)}. Pass a member's address, or leave "to" out to multicast.`,
    );
    const bytes = encodeMessage({ payload, headers }, this.group.label);
    await connection.send({ lane: oob ? 'oob' : 'regular', destination: to, bytes, signal });
  }

  /** Resolves once the receiver has had all that the group held before this call. */
  async sync(): Promise<void> {
    await this.current().sync();
  }

  /** Joins again, as a new member that gets the state anew. It does nothing while connected. */
  async connect(): Promise<void> {
    if (this.failure) throw this.failure;
    if (this.joined) return;
    await (this.joining ??= this.enter().finally(() => (this.joining = undefined)));
  }

  /** Sends what is queued and leaves the group. Nothing more is received. It never rejects. */
  disconnect(): Promise<void> {
    this.departures++;
    if (this.connection?.failure === undefined) {
      const wasJoined = this.joined;
      this.joined = false;
      this.leaving ??= this.connection?.leave(this.failure ?? this.notConnected()).then(() => {
        this.leaving = undefined;
        if (wasJoined) this.tell('disconnected', undefined);
      });
    }
    return this.leaving ?? Promise.resolve();
  }

  /** Disconnects for good. Later calls fail with CLOSED. It never rejects. */
  close(): Promise<void> {
    return this.shut(undefined);
  }

  /** @returns a function that removes the listener */
  addListener(listener: ChannelListener): () => void {
    if (this.failure) throw this.failure;
    return this.listeners.add(listener);
  }

  /** It is told nothing from now on. */
  removeListener(listener: ChannelListener): void {
    this.listeners.delete(listener);
  }

  /** @internal */
  async start(): Promise<void> {
    try {
      await this.connect();
    } catch (error) {
      void this.close();
      throw error;
    }
  }

  /** @internal A receiver may send from its first view on, before `connect` resolves. */
  current(): Connection {
    if (this.failure) throw this.failure;
    if (this.joined || (this.connection.inbox.caller && !this.leaving)) return this.connection;
    throw this.notConnected();
  }

  private async enter(): Promise<void> {
    const { group, receiver, tap, departures } = this;
    await this.leaving;
    await this.connection?.inbox.idle;
    if (departures !== this.departures) throw this.failure ?? this.notConnected();
    const connection = (this.connection = new Connection({
      group,
      receiver: receiver as Receiver,
      tap,
      accept: (view) => (this.latestView = view),
      lost: (error) => this.lost(error),
    }));
    try {
      await connection.join(this.options.stateTimeoutMs ?? BLOCK_LIMITS.stateTimeoutMs);
      if (connection.failure || departures !== this.departures) throw this.notConnected();
    } catch (error) {
      void connection.leave(this.notConnected());
      throw error;
    }
    this.joined = true;
    // The caller gets its channel before the receiver gets a message that it may want to answer.
    group.darx.clock.defer(() => connection.inbox.open());
    this.listeners.each((listener) => listener.connected?.());
  }

  private lost(error: DarxError): void {
    const { joined, departures } = this;
    this.joined = false;
    if (joined) this.tell('disconnected', error);
    if (isFatal(error)) void this.shut(error);
    else if (joined && this.options.rejoin) void this.rejoin(departures);
  }

  private async rejoin(departures: number): Promise<void> {
    while (!this.joined && departures === this.departures) {
      try {
        await this.connect();
      } catch (error) {
        if (isFatal(error)) return this.shut(error);
        if (!(error instanceof DarxError)) this.group.report(error);
        await pause(this.group.darx, BLOCK_LIMITS.retryMs);
      }
    }
  }

  private shut(cause: DarxError | undefined): Promise<void> {
    this.failure ??= closedError(this.group.label, cause);
    this.unlisten();
    return (this.closing ??= this.disconnect().then(() => this.tell('closed', cause)));
  }

  private tell(what: 'disconnected' | 'closed', error: DarxError | undefined): void {
    this.listeners.each((listener) => listener[what]?.(error));
  }

  private notConnected(): DarxError {
    return new DarxError(
      'UNAVAILABLE',
      `This member is not connected to the ${this.group.label}: it left or was excluded. Call connect().`,
      { outcome: 'not-handled' },
    );
  }
}
