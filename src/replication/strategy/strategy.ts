import { BUILT_IN, type StrategyName, type StrategySpec } from '../../agent/api/strategy-spec.js';
import type { ReplicantRole } from '../../agent/api/task-shell.js';
import { systemClock, type Clock } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import type { DarxMessage, ReplicantInfo, TaskShellHandle } from './replicant-info.js';

export type { StrategyName };

/** What the group does about a replicant that it cannot reach. */
export type Remedy = 'takeover' | 'drop' | 'replace';

interface Waiter {
  index: number;
  resolve(): void;
  reject(error: DarxError): void;
}

/**
 * One way of keeping replicants up to date: which of them it serves, what it sends them, and when
 * an entry is safe. Pass one to `startTask` to describe what you want; each replicant then runs its
 * own, within its {@link ReplicationPolicy}.
 *
 * To change fan-out or the commit rule, subclass one of the three kinds and export the class beside
 * the agents. Servers make their own instances, with no arguments, and anew at each change of view.
 */
export abstract class ReplicationStrategy implements StrategySpec {
  /** The name that servers know a subclass by, if not the class's. */
  declare static type?: string;
  /** @internal */
  static readonly [BUILT_IN] = true;

  abstract readonly type: StrategyName;
  /** Set for a periodic passive strategy. */
  readonly updateEveryMs: number | undefined;
  /** Orders strategies by how much they do to guard against failure. */
  protected abstract readonly pessimism: number;
  /** @internal */
  protected clock: Clock = systemClock;
  /** @internal The handles that commits may wait for. */
  protected backups: TaskShellHandle[] = [];
  private readonly table = new Map<string, TaskShellHandle>();
  private waiters: Waiter[] = [];
  private owner: ReplicantInfo | undefined;
  private head: ReplicantInfo | undefined;
  private lastNumber = 0;
  private paused = false;

  protected constructor(updateEveryMs?: number) {
    this.updateEveryMs = updateEveryMs;
  }

  /** The replicant that runs this strategy. Undefined in one that only describes. */
  get info(): ReplicantInfo | undefined {
    return this.owner;
  }

  get leader(): ReplicantInfo | undefined {
    return this.head;
  }

  /** The owner's role. */
  get role(): ReplicantRole {
    return this.owner?.role === 'leader' ? 'leader' : 'backup';
  }

  /** The replicants that this strategy serves, without its owner. */
  get replicants(): ReplicantInfo[] {
    return [...this.table.values()].map((handle) => handle.info);
  }

  /** The number that the group's next replicant will get. */
  get replicationNumber(): number {
    return this.lastNumber + 1;
  }

  get suspended(): boolean {
    return this.paused;
  }

  /** Throws CONFLICT if the server already has a replicant here. */
  registerReplicant(handle: TaskShellHandle): void {
    const { server, agent, number, role } = handle.info;
    if (this.table.has(server) || server === this.owner?.server) {
      throw new DarxError('CONFLICT', `Server ${server} already has a replicant of "${agent}".`);
    }
    this.table.set(server, handle);
    this.lastNumber = Math.max(this.lastNumber, number);
    if (role !== 'joiner') this.backups.push(handle);
  }

  /** Returns its handle, if it was registered. */
  unregisterReplicant(info: ReplicantInfo): TaskShellHandle | undefined {
    const handle = this.handleOf(info);
    if (!handle) return undefined;
    this.table.delete(info.server);
    this.backups = this.backups.filter((other) => other !== handle);
    return handle;
  }

  contains(info: ReplicantInfo): boolean {
    return this.handleOf(info) !== undefined;
  }

  findReplicantAt(server: string): ReplicantInfo | undefined {
    return this.table.get(server)?.info;
  }

  handleOf({ agent, server, number }: ReplicantInfo): TaskShellHandle | undefined {
    const handle = this.table.get(server);
    return handle?.info.agent === agent && handle.info.number === number ? handle : undefined;
  }

  /** Spreads a message to this strategy's replicants, and does not wait. */
  deliverAsyncMessage(message: DarxMessage): void {
    this.spread(message);
  }

  /**
   * Spreads a message at once, and resolves when every reachable backup of this strategy holds it.
   * Rejects with CLOSED if the strategy stops first.
   */
  deliverSyncMessage(message: DarxMessage): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiters.push({ index: message.lastIndex, resolve, reject });
      this.spread(message);
      this.progress();
    });
  }

  /**
   * The commit rule: the last entry that is safe as far as this strategy cares. `voters` are all
   * the group's members that are not periodic, the leader included. It must depend only on their
   * `info` and `acknowledged`, since a takeover also asks it what could have been committed.
   */
  abstract safeIndex(voters: readonly TaskShellHandle[]): number;

  /**
   * The takeover rule: whether, by this strategy's commit rule, every committed entry is on a
   * fenced server. `fenced` holds the strategy of each voter that is fenced, of `voters` in all.
   * A subclass need not override it: darx also holds the fenced servers against its `safeIndex`.
   */
  abstract canRecoverFrom(fenced: readonly StrategySpec[], voters: number): boolean;

  /** The agent is suspended. The entry that says so spreads like any other. */
  suspend(): void {
    this.paused = true;
  }

  resume(): void {
    this.paused = false;
  }

  /** Ends all activity of this strategy. Its replicants stay as they are. */
  stop(): void {
    for (const { reject } of this.waiters.splice(0)) {
      reject(new DarxError('CLOSED', 'The strategy has stopped.'));
    }
  }

  /** Stops, and lets go of every replicant. */
  terminate(): void {
    this.stop();
    for (const info of this.replicants) this.unregisterReplicant(info)?.close();
  }

  /** Positive if this one is the more pessimistic: periodic, passive, quorum, active. */
  compareTo(other: ReplicationStrategy): number {
    const byInterval = (other.updateEveryMs ?? 0) - (this.updateEveryMs ?? 0);
    return Math.sign(this.pessimism - other.pessimism || byInterval);
  }

  /** Whether the two keep their replicants in the same way. */
  equals(other: unknown): boolean {
    return other instanceof ReplicationStrategy && this.compareTo(other) === 0;
  }

  /** Decides what is to be done. The group carries it out, through a change of view. */
  handleUnreachableReplicant(info: ReplicantInfo): Remedy {
    return info.role === 'leader' ? 'takeover' : 'drop';
  }

  /** @internal */
  attach(
    owner: ReplicantInfo,
    leader: ReplicantInfo | undefined,
    last: number,
    clock: Clock,
  ): void {
    this.owner = owner;
    this.head = leader;
    this.lastNumber = last;
    this.clock = clock;
  }

  /** @internal Called when a replicant has acknowledged something. */
  progress(): void {
    if (this.waiters.length === 0) return;
    const held = leastHeld(this.backups.filter((handle) => handle.reachable));
    for (const { index, resolve } of this.waiters) if (index <= held) resolve();
    this.waiters = this.waiters.filter(({ index }) => index > held);
  }

  /** What this strategy's replicants get of each turn. */
  protected abstract readonly form: 'changes' | 'inputs';

  /** @internal */
  protected spread(message: DarxMessage, only?: ReplicantInfo['role']): void {
    for (const handle of this.table.values()) {
      if (!only || handle.info.role === only) handle.deliver(message, this.form);
    }
  }
}

/** @internal The last entry that all of them hold. */
export function leastHeld(handles: readonly TaskShellHandle[]): number {
  let least = Infinity;
  for (const { acknowledged } of handles) if (acknowledged < least) least = acknowledged;
  return least;
}

/** @internal The last entry that at least `count` of them hold. */
export function heldBy(count: number, handles: readonly TaskShellHandle[]): number {
  return handles.map((handle) => handle.acknowledged).sort((a, b) => b - a)[count - 1] ?? -1;
}
