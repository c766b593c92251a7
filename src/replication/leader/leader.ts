/**
 * A replicant that leads, for one epoch. It gathers the entries of each tick of the event loop in
 * a batch, has its strategies spread it, and lets outputs go as their rules are met.
 */
import { Op, type RollbackNote } from '../../agent/ledger/entry.js';
import { Shard } from '../../agent/shard/shard.js';
import {
  recordEntry,
  type LogEntry,
  type LogReplay,
  type StateMachine,
} from '../../agent/state-machine.js';
import { invariant } from '../../base/assert.js';
import { Scope } from '../../base/scope.js';
import { CommitQueue } from './commit-queue.js';
import { LeaderListeners } from './leader-listeners.js';
import type { Feed, FeedOwner } from '../feed/feed.js';
import { Reconfiguration } from '../reconfiguration/reconfiguration.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import type { Replicant } from '../replicant/replicant.js';
import { ProgressTracker } from './progress-tracker.js';
import type { GroupServices } from '../group-services.js';
import type { View } from '../view/view.js';
import { AgentRunner } from '../runner/agent-runner.js';
import type { GroupLog, Runner } from '../runner/runner.js';
import { ShardRunner } from '../runner/shard-runner.js';
import { Watchdog } from './watchdog.js';

export interface TakeoverResult {
  view: View;
  /** Whether the last leader, if any, left in good order. */
  planned: boolean;
  rollback: RollbackNote | null;
}

/** A batch is closed early at this size, so that frames and disk rows stay bounded. */
const FULL_BATCH_BYTES = 512 * 1024;

/** After a takeover, mirrors have this long to come back and go on from the tail. */
const RECONNECT_MS = 2000;
/** Below this, a backup's tail waits for the next entry to be emptied. */
const IDLE_TAIL_BYTES = 4096;

export class Leader implements GroupLog, FeedOwner {
  readonly epoch: number;
  readonly scope: Scope;
  readonly tracker: ProgressTracker;
  readonly reconfiguration: Reconfiguration;
  readonly runner: Runner;
  readonly watchdog: Watchdog;
  readonly listeners = new LeaderListeners();
  readonly uncommitted = new CommitQueue();
  /** The last entry known to be committed: 0 until this epoch's first is. */
  committed = 0;
  /** Up to here no backup or mirror needs entries from a tail. */
  stable = 0;
  /** The last entry on this server's own disk. */
  synced = -1;
  private readonly machine: StateMachine;
  /** Where the last batch ends, or 0 before the first. */
  private lastIndex = 0;
  /** The first entry of this epoch. */
  private readonly firstIndex: number;
  private keepsTail: boolean;

  private openBytes = 0;
  private flushDue = false;
  private suspended = false;
  private doubting = false;

  /** `migration` is the entry for the changes that have just brought the state to this code's version. */
  constructor(
    private readonly services: GroupServices,
    readonly replicant: Replicant,
    { view, planned, rollback }: TakeoverResult,
    migration: LogEntry | undefined,
    /** Has the group stop this leader. */
    readonly stepDown: () => void,
  ) {
    const machine = (this.machine = replicant.whole);
    invariant(view.epoch > machine.ledger.epoch, 'an epoch has one leader, once');
    this.epoch = view.epoch;
    this.scope = new Scope(services.env.clock);
    this.firstIndex = machine.ledger.index + 1;
    this.keepsTail = replicant.tail.bytes > 0;
    if (this.keepsTail) {
      this.scope.after(RECONNECT_MS, () => {
        this.keepsTail = false;
        this.advance();
      });
    }
    this.watchdog = new Watchdog(services, this);
    this.tracker = new ProgressTracker(services, this, view);
    this.reconfiguration = new Reconfiguration(services, this);
    this.append([Op.Epoch, this.epoch, rollback, planned]);
    if (migration) this.append(migration);
    this.runner =
      machine instanceof Shard
        ? new ShardRunner(services, this, machine)
        : new AgentRunner(services, this, machine, planned);
    this.seal();
    this.afterCommit(() => this.runner.start());
  }

  get stopped(): boolean {
    return this.scope.closed;
  }

  /** Why the group cannot commit, once that has lasted a while. */
  get blocked(): string | undefined {
    return this.watchdog.blocked;
  }

  /** An empty message that ends where the last batch does, once there is one. */
  get latest(): DarxMessage | undefined {
    const { epoch, lastIndex } = this;
    if (lastIndex === 0) return undefined;
    return { epoch, firstIndex: lastIndex + 1, lastIndex, changes: NO_ENTRIES, inputs: undefined };
  }

  get congested(): boolean {
    return this.uncommitted.bytes > this.services.env.limits.tailBytes / 2;
  }

  get replayed(): boolean {
    return this.tracker.replayed;
  }

  get unreplicated(): boolean {
    return !this.services.store.durable && this.tracker.alone;
  }

  /** What a new view's rule must cover before it replaces the old. */
  get requiredIndex(): number {
    return Math.max(this.committed, this.firstIndex);
  }

  append(entry: LogEntry, bytes = 0, replay?: LogReplay): void {
    if (this.stopped) return;
    // The state may hold changes that the ledger has yet to hear of, so a batch closes only here,
    // right after an entry, or between turns.
    recordEntry(this.machine, entry);
    this.replicant.add(entry, replay);
    this.openBytes += bytes + 32;
    if (this.openBytes >= FULL_BATCH_BYTES) this.seal();
    this.flushSoon();
  }

  /** It also covers what is appended before this tick of the event loop ends. */
  afterCommit(callback: () => void): void {
    this.uncommitted.wait(callback);
    this.flushSoon();
  }

  /** Calls back once this replicant is proven to have led after the call. */
  confirm(callback: () => void): void {
    this.append([Op.Barrier]);
    this.afterCommit(callback);
  }

  /** Closes the open batch, stores it and hands it to the strategies. */
  seal(): void {
    const batch = this.replicant.seal();
    if (!batch) return;
    const { lastIndex: index } = batch;

    this.openBytes = 0;
    this.uncommitted.add(index, batch.changes.length, this.scope.monotonic());
    this.lastIndex = index;
    if (this.suspended !== this.machine.ledger.suspended) {
      this.suspended = !this.suspended;
      this.tracker.each(this.suspended ? 'suspend' : 'resume');
    }
    this.tracker.deliver(batch);
    this.services.store.afterSync(() => {
      this.synced = index;
      if (this.services.store.durable && !this.stopped) this.acknowledged();
    });
    this.watchdog.keepWatch();
    // It cannot commit until a review has dropped a member that is gone.
    this.services.hurry(this.replicant.gid);
    this.flushSoon();
  }

  /** Something outside has changed: a link, a server's standing, the goal. */
  review(): void {
    if (this.stopped) return;
    for (const feed of this.tracker.feeds.values()) feed.review();
    this.reconfiguration.plan();
    this.watchdog.review();
    this.advance();
  }

  /** Another may have taken over unseen. Outside work stops until a commit proves otherwise. */
  doubt(): void {
    if (this.doubting) return;
    this.doubting = true;
    this.runner.interruptEffects();
    this.runner.notify('backup');
    this.confirm(() => {
      this.doubting = false;
      this.runner.notify('leader');
    });
  }

  acknowledged(): void {
    this.advance();
    // Only a handover waits on a strategy.
    if (this.runner.held) this.tracker.each('progress');
    this.reconfiguration.progress();
  }

  changed(): void {
    this.services.soon(() => this.review());
  }

  outranked(): void {
    this.stepDown();
  }

  notReplayed(feed: Feed, method: string, diverged: boolean): void {
    if (!this.runner.stopReplaying(method, diverged) || !diverged) return;
    const { name, type } = this.replicant;
    this.services.note(
      'divergence',
      name,
      `The replicant of agent "${name}" on ${feed.server} diverged in ${type}.${method}, and is repaired from the leader. ` +
        'An active handler must take time and chance from ctx, and do outside work in ctx.effect.',
    );
  }

  stop(): void {
    this.scope.close();
    this.runner.stop();
    // The state machine has applied these entries, so they are part of this replicant's history.
    this.replicant.seal();
    this.reconfiguration.stop();
    this.tracker.close();
    this.listeners.stopped();
  }

  private flushSoon(): void {
    if (this.flushDue) return;
    this.flushDue = true;
    this.services.soon(this.flush);
  }

  private readonly flush = (): void => {
    if (this.stopped) return;
    this.seal();
    this.flushDue = false;
    this.uncommitted.settle(this.lastIndex);
    this.advance();
  };

  /** Moves the commit index on, and lets go of what has waited for it. */
  private advance(): void {
    if (this.stopped) return;
    const safe = this.tracker.safeIndex();
    // An earlier epoch's entry is safe only under one of this epoch: until then a replicant with
    // another history could still outrank it.
    if (safe >= this.firstIndex && safe > this.committed) {
      this.committed = safe;
      invariant(safe <= this.synced, 'a leader commits only what its own disk holds');
      this.watchdog.noteCommit();
      this.services.testHooks?.committed?.(
        this.replicant.name,
        this.replicant.gid,
        this.epoch,
        safe,
      );
    }
    let advanced = false;
    const transfers = this.tracker.transfers();
    while (!transfers.some((feed) => feed.outpaced)) {
      const next = this.uncommitted.take(this.committed);
      if (!next) break;
      advanced = true;
      for (const feed of transfers) feed.fallBehind(next.bytes);
      if (next.bytes > 0) this.services.observeCommit(this.scope.monotonic() - next.since);
      for (const callback of next.callbacks ?? []) {
        callback();
        if (this.stopped) return;
      }
    }
    if (advanced) this.listeners.committed();
    if (this.committed > this.stable) this.trim(transfers);
  }

  private trim(transfers: readonly Feed[]): void {
    const { tail } = this.replicant;
    let stable = Math.min(this.committed, this.listeners.cursor);
    for (const { cursor } of this.tracker.feeds.values()) stable = Math.min(stable, cursor);
    if (this.keepsTail) stable = 0;
    const before = tail.bytes;
    this.stable = stable;
    let spare = this.committed;
    for (const { cursor } of transfers) spare = Math.min(spare, cursor);
    tail.trim(stable, spare, this.services.env.limits.tailBytes);
    if (tail.bytes > 0 || before < IDLE_TAIL_BYTES) return;
    for (const feed of this.tracker.feeds.values()) feed.announceStable();
  }
}

const NO_ENTRIES = Uint8Array.of(0x90);
