// A member's copy of a tree, a queue or a registry. It is loaded once and then follows the agent's
// events with the very function that the agent applies them with, so the two cannot differ, and a
// listener finds the copy exactly at the change that it is told of.
//
// Writers never wait for these members. One that falls too far behind loads the state again, and one
// that was excluded joins again under a new address.
import type { DarxError, Subscription } from '../../api.js';
import { closedError, isFatal } from '../common/errors.js';
import type { GroupEvent, GroupState, Receipt } from '../common/group-agent.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import { Membership, type Group } from '../common/membership.js';
import { toView, type Address, type View } from '../common/view.js';
import { onAbort, pause, Progress } from '../common/waiting.js';

/** The block that a replica serves. */
interface ReplicaOwner<State, Change> {
  /** Applies an event, and tells the listeners. */
  apply(state: State, event: Change | GroupEvent): void;
  reloaded(before: State, after: State): void;
  viewChanged?(view: View): void;
  /** Makes the calls that restore what the exclusion took away. */
  rejoining?(address: Address): Promise<Receipt>[];
  closed(error: DarxError): void;
}

export class Replica<State extends GroupState = GroupState, Change = unknown> {
  readonly closed: Promise<DarxError | undefined>;
  private copy!: State;
  private membership: Membership;
  private joined = Promise.resolve();
  private subscription: Subscription | undefined;
  private readonly progress = new Progress();
  private failure: DarxError | undefined;
  private settle!: (cause: Promise<DarxError | undefined>) => void;
  private unlisten = (): void => {};

  constructor(
    readonly group: Group,
    private readonly owner: ReplicaOwner<State, Change>,
  ) {
    this.closed = new Promise((resolve) => (this.settle = resolve));
    this.membership = this.newMembership();
  }

  get address(): Address {
    return this.membership.address;
  }

  get state(): State {
    this.assertOpen();
    return this.copy;
  }

  async open(): Promise<void> {
    this.unlisten = onAbort(this.group.darx.signal, () => void this.close());
    try {
      let { serial } = await this.membership.join();
      while (!(await this.load(serial))) serial = await this.membership.latest();
      this.assertOpen();
    } catch (error) {
      void this.close();
      throw error;
    }
  }

  assertOpen(): void {
    if (this.failure) throw this.failure;
  }

  /** Resolves once the copy shows the write. */
  async shown<Reply extends Receipt>(write: Promise<Reply>): Promise<Reply> {
    const reply = await write;
    await this.progress.reached(reply.serial);
    return reply;
  }

  async sync(): Promise<void> {
    this.assertOpen();
    await this.progress.reached(await this.membership.latest());
    this.assertOpen();
  }

  /** Resolves once this member is back in the group, or closed. */
  excluded(address: Address): Promise<void> {
    if (address === this.address && this.membership.active) {
      this.membership.end();
      this.joined = this.rejoin();
    }
    return this.joined;
  }

  async close(cause?: DarxError): Promise<void> {
    if (!this.failure) {
      this.failure = closedError(this.group.label, cause);
      this.unlisten();
      this.subscription?.close();
      this.progress.end();
      this.owner.closed(this.failure);
      this.settle(this.membership.leave().then(() => cause));
    }
    await this.closed;
  }

  private newMembership(): Membership {
    const membership = new Membership(this.group, () => void this.excluded(membership.address));
    return membership;
  }

  private async rejoin(): Promise<void> {
    while (!this.failure) {
      const membership = (this.membership = this.newMembership());
      const calls = [membership.join(), ...(this.owner.rejoining?.(membership.address) ?? [])];
      try {
        await Promise.all(calls.map((call) => this.shown(call)));
      } catch (error) {
        if (membership === this.membership) {
          void membership.leave();
          await this.recoverFrom(error);
          continue;
        }
      }
      // An exclusion that came meanwhile has started another join.
      return membership === this.membership ? undefined : this.joined;
    }
  }

  /**
   * Subscribes before it reads, since a busy agent would drop the events that come during a long
   * read. Returns false if the two do not meet, and it must be tried again.
   */
  private async load(after: number): Promise<boolean> {
    const { task } = this.group;
    let early: [unknown, number][] | undefined = [];
    let broken = false;
    const subscription = await task.subscribe(
      (event, serial) => void (early ? early.push([event, serial]) : this.follow(event, serial)),
      {
        after,
        onError: (error) => {
          broken = true;
          if (!early) void this.reload(error);
        },
      },
    );
    try {
      const state = (await task.readState()) as State;
      if (broken || this.failure || state.serial < after) return this.failure !== undefined;
      this.subscription = subscription;
      this.install(state);
      for (const [event, serial] of early) this.follow(event, serial);
      early = undefined;
      return true;
    } finally {
      if (early || this.failure) subscription.close();
    }
  }

  private async reload(cause: DarxError): Promise<void> {
    if (isFatal(cause)) return this.close(cause);
    while (!this.failure) {
      try {
        if (await this.load(await this.membership.latest())) return;
      } catch (error) {
        await this.recoverFrom(error);
      }
    }
  }

  private async recoverFrom(error: unknown): Promise<void> {
    if (isFatal(error)) await this.close(error);
    else if (!this.failure) await pause(this.group.darx, BLOCK_LIMITS.retryMs);
  }

  private install(state: State): void {
    const before = this.copy as State | undefined;
    this.copy = state;
    if (before) {
      this.owner.reloaded(before, state);
      if (before.view.id !== state.view.id) this.owner.viewChanged?.(toView(state.view));
    }
    this.progress.advance(state.serial);
  }

  private follow(published: unknown, serial: number): void {
    const { copy, owner } = this;
    if (this.failure || serial <= copy.serial) return;
    const event = published as GroupEvent;
    copy.serial = serial;
    if (event.kind === 'view') copy.view = event.view;
    owner.apply(copy, event);
    if (event.kind === 'view') {
      owner.viewChanged?.(toView(event.view));
      if (event.view.left.includes(this.address)) void this.excluded(this.address);
    }
    this.progress.advance(serial);
  }
}
