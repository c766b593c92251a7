// One member from join to leave. Events are taken in at once, so that views, responses and state
// keep moving however slow the receiver is. What the receiver must see in order goes to the inbox.
import { Readable } from 'node:stream';
import { DarxError, type Subscription } from '../../api.js';
import type { BatchEvent, ChannelAgent, ChannelEvent } from './channel-agent.js';
import { check } from '../common/checks.js';
import { isFatal } from '../common/errors.js';
import { Inbox, type InboxItem, type Step } from './inbox.js';
import { BLOCK_LIMITS, PATIENT_MS } from '../common/limits.js';
import { Membership, type Group } from '../common/membership.js';
import { MessageBatch } from './message-batch.js';
import { decodeMessage } from './message.js';
import { Outbox, type Outgoing } from './outbox.js';
import { defines, type Receiver } from './receiver.js';
import { StateTransfer, type FetchedState } from './state-transfer.js';
import { toView, type Address, type View } from '../common/view.js';
import { Condition, Progress } from '../common/waiting.js';

/** A dispatcher's hold on its channel. */
export interface Tap {
  /** Every event, as soon as it arrives. */
  arrived(event: ChannelEvent, connection: Connection): void;
  /** A request, at its place in the order of messages. */
  request(sender: Address, bytes: Uint8Array, connection: Connection): unknown;
  ended(error: DarxError): void;
}

interface ConnectionOwner {
  group: Group<ChannelAgent>;
  receiver: Receiver;
  tap: Tap | undefined;
  /** The receiver is about to be told of this view. */
  accept(view: View): void;
  /** The connection has ended by itself. */
  lost(error: DarxError): void;
}

export class Connection {
  readonly inbox: Inbox;
  /** Those of the latest view that has arrived, which the receiver may not have got to yet. */
  members: readonly Address[] = [];
  failure: DarxError | undefined;
  private readonly membership: Membership;
  private readonly outbox: Outbox;
  private readonly transfer: StateTransfer;
  private readonly arrivals = new Progress();
  private readonly delivered = new Condition();
  private subscription: Subscription | undefined;
  /** How far the receiver has got in the channel, and how much of that the agent has been told. */
  private position = 0;
  private reported = 0;
  private reporting = false;

  constructor(private readonly owner: ConnectionOwner) {
    const { group } = owner;
    this.membership = new Membership(group, () => this.lose());
    this.transfer = new StateTransfer(group, this.address);
    this.inbox = new Inbox(
      (batch) => this.stepsOf(batch),
      (position) => this.consumed(position),
      group.report,
    );
    this.outbox = new Outbox({
      label: group.label,
      arrived: (serial) => this.arrivals.reached(serial),
      send: async (batches, blocking) => {
        const receipt = await group.task.call.send(this.address, batches, this.position, blocking);
        if (receipt.verdict === 'excluded') this.lose();
        return receipt;
      },
    });
  }

  get address(): Address {
    return this.membership.address;
  }

  /** Resolves once the receiver has its first view and its state. The inbox is still held. */
  async join(stateTimeoutMs: number): Promise<void> {
    const { group, receiver } = this.owner;
    const roles = { provides: defines(receiver, 'getState'), wants: defines(receiver, 'setState') };
    const { serial } = await this.membership.join((address, timeoutMs) =>
      group.task.call.join(address, timeoutMs, roles),
    );
    this.subscription = await group.task.subscribe(
      (event, at) => this.arrive(event as ChannelEvent, at),
      { after: serial - 1, onError: (error) => this.lose(error) },
    );
    if (this.failure) this.subscription.close();
    await this.arrivals.reached(serial);
    const state = roles.wants ? await this.transfer.fetch(stateTimeoutMs) : undefined;
    await this.begin(state?.serial ?? serial, state);
    if (this.failure) throw this.failure;
  }

  async send(message: Outgoing): Promise<void> {
    await this.outbox.send(message, this.inbox.caller);
  }

  async sync(): Promise<void> {
    check(
      !this.inbox.caller,
      () => 'sync() waits for the receiver, so a receiver cannot call it. Call it from elsewhere.',
    );
    const serial = await this.membership.latest();
    await this.arrivals.reached(serial);
    let done = false;
    const mark = (): void => {
      done = true;
      this.delivered.notify();
    };
    this.inbox.push({ kind: 'steps', serial, steps: [mark] });
    await this.delivered.until(() => done || !!this.failure);
    if (!done) throw this.failure;
  }

  /** Sends what is queued, as far as that goes in a short time, and says goodbye. */
  async leave(error: DarxError): Promise<void> {
    this.inbox.stop();
    const timer = this.owner.group.darx.clock.after(BLOCK_LIMITS.leaveMs, () => this.end(error));
    await this.outbox.flushed();
    timer.cancel();
    this.end(error);
    await this.membership.leave();
  }

  private end(error: DarxError): void {
    if (this.failure) return;
    this.failure = error;
    this.membership.end();
    this.subscription?.close();
    this.inbox.stop();
    this.outbox.stop(error);
    this.transfer.stop(error);
    this.arrivals.end();
    this.delivered.notify();
    this.owner.tap?.ended(error);
  }

  /** A member that cannot follow the stream is as good as excluded. */
  private lose(cause?: unknown): void {
    if (this.failure) return;
    const why = cause ? 'fell too far behind' : 'was excluded for its silence';
    const message = `${this.address} ${why}, and is no longer in the ${this.owner.group.label}. Call connect() to join again.`;
    const error = isFatal(cause) ? cause : new DarxError('UNAVAILABLE', message, { cause });
    this.end(error);
    if (cause) void this.membership.leave();
    this.owner.lost(error);
  }

  /**
   * Views up to the state's place come before the state, which may depend on them. Messages that it
   * does not cover come after it, or it would overwrite their effect.
   */
  private async begin(serial: number, state: FetchedState | undefined): Promise<void> {
    const { inbox } = this;
    const isEarly = (item: InboxItem): boolean => item.kind === 'steps' && item.serial <= serial;
    const early = inbox.items.filter(isEarly);
    inbox.items = inbox.items.filter((item) => !isEarly(item));
    await inbox.deliver(() => early.shift());
    if (!state || this.failure) return;
    const input = Readable.from(state.chunks, { objectMode: false });
    const errors: unknown[] = [];
    await inbox.call(
      () => this.owner.receiver.setState!(input),
      (error) => errors.push(error),
    );
    if (errors.length > 0) throw errors[0];
  }

  private arrive(event: ChannelEvent, serial: number): void {
    if (this.failure) return;
    const { receiver, tap } = this.owner;
    const later = (...steps: Step[]): void => this.inbox.push({ kind: 'steps', serial, steps });
    this.transfer.follow(event, serial);
    if (event.kind === 'view') {
      if (event.view.left.includes(this.address)) return this.lose();
      const view = toView(event.view);
      this.members = view.members;
      const accept = (): unknown => {
        this.owner.accept(view);
        return receiver.viewAccepted?.(view);
      };
      const [block, unblock] = [() => receiver.block?.(), () => receiver.unblock?.()];
      later(...(view.joined.includes(this.address) ? [accept] : [block, accept, unblock]));
    } else if (event.kind === 'suspect') later(() => receiver.suspect?.(event.member));
    else if (event.kind === 'batch') this.route(event, serial);
    else if (event.kind === 'resume') this.outbox.resume(serial);
    else if (event.kind === 'state-request') {
      const { joiner, provider } = event;
      if (provider === this.address) later(() => this.provide(joiner, serial));
      if (joiner === this.address && provider !== undefined) {
        this.inbox.items = this.inbox.items.filter((item) => !isCoveredByState(item));
      }
    }
    tap?.arrived(event, this);
    this.arrivals.advance(serial);
  }

  private route(batch: BatchEvent, serial: number): void {
    const { inbox } = this;
    const { destination = this.address, lane, position } = batch;
    if (destination !== this.address || lane === 'response') {
      return inbox.push({ kind: 'steps', serial, position, steps: [] });
    }
    // Overtaking a state request would put the message both in the state and after it.
    if (lane !== 'oob' || !inbox.isOpen || this.transfer.providing) {
      return inbox.push({ ...batch, serial });
    }
    const running = Array.from(this.stepsOf(batch), (step) => inbox.call(step)).filter(Boolean);
    const steps = running.map((pending) => () => pending);
    inbox.push({ kind: 'steps', serial, position, steps });
  }

  private stepsOf({ lane, sender, destination, messages }: BatchEvent): Step[] {
    const { group, receiver, tap } = this.owner;
    if (lane === 'request') return messages.map((bytes) => () => tap?.request(sender, bytes, this));
    const decode = (bytes: Uint8Array) => decodeMessage(bytes, sender, destination);
    if (!defines(receiver, 'receiveBatch')) {
      return messages.map((bytes) => () => receiver.receive?.(decode(bytes)));
    }
    const options = { clusterName: group.name, mode: lane === 'oob' ? lane : 'regular' } as const;
    return [() => receiver.receiveBatch!(new MessageBatch(messages.map(decode), options))];
  }

  private provide(joiner: Address, id: number): Promise<void> {
    return this.transfer
      .provide(joiner, id, (output) => this.owner.receiver.getState!(output))
      .catch((error: unknown) => this.lose(error));
  }

  private consumed(position: number): void {
    this.position = Math.max(this.position, position);
    const due = this.position - this.reported >= BLOCK_LIMITS.windowBytes / 4;
    if (!due || this.reporting || this.failure) return;
    this.reporting = true;
    this.reported = this.position;
    const { call } = this.owner.group.task.with({ timeoutMs: PATIENT_MS });
    call.advance(this.address, this.reported).then(
      () => {
        this.reporting = false;
        this.consumed(this.position);
      },
      (error: unknown) => this.lose(error),
    );
  }
}

function isCoveredByState(item: InboxItem): boolean {
  return item.kind === 'batch' && item.destination === undefined && item.lane !== 'request';
}
