// Membership, which every block's agent shares. Views are published among the block's own events,
// so all members see them at the same place.
//
// Silence is never read off a clock, which jumps at a takeover and runs on through an outage. It is
// counted in sweeps, and a sweep counts against a member only if somebody was heard just before.
// When all are silent the likelier cause is the agent's own isolation, and nobody is waiting for a
// new view anyway. After a while the sweeps stop, and whoever calls first decides: a member wakes the
// group as it was, and a newcomer finds it abandoned.
import { DarxError, TaskShell } from '../../api.js';
import { check, show } from './checks.js';
import { BEATS_PER_TIMEOUT, BLOCK_LIMITS } from './limits.js';
import type { Address, StoredView } from './view.js';

/** The part of its failure timeout after which a silent member is suspected. */
const SUSPECT_AT = 0.7;

export interface GroupState {
  /** Of the latest event. It tells a reader of the state where the events go on. */
  serial: number;
  view: StoredView;
  leases: Map<Address, { timeoutMs: number; silentMs: number }>;
  /** Since any member was heard. */
  quietMs: number;
  /** Absent while the group is empty or asleep. */
  sweep: { timer: string; everyMs: number; dueAt: number } | undefined;
}

export type GroupEvent = { kind: 'view'; view: StoredView } | { kind: 'suspect'; member: Address };

/** The reply to a write: once a copy has reached `serial`, it shows the write. */
export interface Receipt {
  serial: number;
}

/** The reply to what only a member may do. Nothing was done for one that is excluded. */
export interface MemberReceipt extends Receipt {
  member: boolean;
}

export function emptyGroup(): GroupState {
  return {
    serial: 0,
    view: { id: 0, members: [], joined: [], left: [] },
    leases: new Map(),
    quietMs: 0,
    sweep: undefined,
  };
}

export function checkFailureTimeout(ms: unknown): void {
  check(
    typeof ms === 'number' && Number.isFinite(ms) && ms >= BLOCK_LIMITS.leastFailureTimeoutMs,
    () =>
      `Cannot use ${show(ms)} as failureTimeoutMs. Pass a finite number, ${BLOCK_LIMITS.leastFailureTimeoutMs} or more.`,
  );
}

export abstract class GroupAgent<Change = never> extends TaskShell {
  abstract state: GroupState;

  join(address: Address, timeoutMs: number): Receipt {
    const { leases } = this.state;
    check(
      typeof address === 'string' && !leases.has(address),
      () => `Cannot join as ${show(address)}: the address is taken or is no string. Join again.`,
    );
    checkFailureTimeout(timeoutMs);
    if (!this.state.sweep) this.#exclude([...leases.keys()]);
    if (leases.size >= BLOCK_LIMITS.members) {
      throw new DarxError(
        'LIMIT_EXCEEDED',
        `Cannot join "${this.ctx.name}": it has ${leases.size} members, which is the limit. Close some, or split the group.`,
      );
    }
    leases.set(address, { timeoutMs, silentMs: 0 });
    this._hear(address);
    this.#changeView([address], []);
    this.#planSweep();
    return { serial: this.state.serial };
  }

  heartbeat(address: Address): MemberReceipt {
    const { sweep } = this.state;
    const lateMs = sweep ? this.ctx.now() - sweep.dueAt : 0;
    // A timer during which many leaders have died is stopped as poison, and `dueAt` cannot show that
    // once the clock has jumped back. A late sweep is made up for, so that a backlog of heartbeats
    // cannot put it off for ever.
    if (sweep && Math.abs(lateMs) > 2 * sweep.everyMs) {
      if (lateMs > 0) this.sweep();
      this.#cancelSweep();
      this.#planSweep();
    }
    return { member: this._hear(address), serial: this.state.serial };
  }

  leave(address: Address): void {
    if (this._hear(address)) this.#exclude([address]);
  }

  /** The sweeps that were missed in an outage fire as one. */
  sweep(): void {
    const { state } = this;
    if (!state.sweep) return;
    const { everyMs } = state.sweep;
    state.sweep.dueAt = this.ctx.now() + everyMs;

    const dead: Address[] = [];
    for (const [address, lease] of state.leases) {
      const { timeoutMs, silentMs } = lease;
      if (state.quietMs <= timeoutMs / BEATS_PER_TIMEOUT) lease.silentMs += everyMs;
      const suspectMs = timeoutMs * SUSPECT_AT;
      if (silentMs < suspectMs && lease.silentMs >= suspectMs) {
        this._publish({ kind: 'suspect', member: address });
      }
      if (lease.silentMs > timeoutMs) dead.push(address);
    }
    state.quietMs += everyMs;
    this.#exclude(dead);
    const asleep = state.quietMs >= Math.max(...this.#timeouts()) + BLOCK_LIMITS.abandonedMs;
    // The pace slows only here, or members that come and go could put every sweep off.
    if (asleep || everyMs !== this.#pace()) this.#cancelSweep();
    if (!asleep) this.#planSweep();
  }

  /**
   * Any call shows that a member lives, since its heartbeat may be queued behind many of them.
   * @returns whether it is a member
   */
  protected _hear(address: Address): boolean {
    const lease = this.state.leases.get(address);
    if (!lease) return false;
    if (lease.silentMs !== 0) lease.silentMs = 0;
    if (this.state.quietMs !== 0) this.state.quietMs = 0;
    if (!this.state.sweep) this.#planSweep();
    return true;
  }

  protected _publish(event: Change | GroupEvent): Receipt {
    const serial = (this.state.serial = this.ctx.publish(event));
    this._apply(event);
    return { serial };
  }

  /** Follows each event, with `state.serial` already at it. */
  protected abstract _apply(event: Change | GroupEvent): void;

  #changeView(joined: Address[], left: Address[]): void {
    const view = {
      id: this.state.view.id + 1,
      members: [...this.state.leases.keys()],
      joined,
      left,
    };
    this.state.view = view;
    this._publish({ kind: 'view', view });
  }

  #exclude(addresses: Address[]): void {
    for (const address of addresses) this.state.leases.delete(address);
    if (addresses.length === 0) return;
    this.#changeView([], addresses);
    this.#planSweep();
  }

  #timeouts(): number[] {
    return Array.from(this.state.leases.values(), (lease) => lease.timeoutMs);
  }

  #pace(): number {
    return Math.min(...this.#timeouts()) / BEATS_PER_TIMEOUT;
  }

  #planSweep(): void {
    const { state, ctx } = this;
    if (state.leases.size === 0) return this.#cancelSweep();
    const everyMs = this.#pace();
    if (state.sweep && state.sweep.everyMs <= everyMs) return;
    this.#cancelSweep();
    state.sweep = { timer: ctx.every(everyMs, 'sweep'), everyMs, dueAt: ctx.now() + everyMs };
  }

  #cancelSweep(): void {
    if (this.state.sweep) this.ctx.cancel(this.state.sweep.timer);
    this.state.sweep = undefined;
  }
}
