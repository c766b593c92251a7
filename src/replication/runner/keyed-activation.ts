/**
 * A keyed agent that is awake. To its executor it is the log: it wraps each entry for the shard, with
 * the time at which the agent next has work. The rows are thus always current, so to sleep is only to
 * be forgotten, and a successor finds the agents with work in the index of due times.
 */
import type { Agent } from '../../agent/agent.js';
import { Executor } from '../../agent/executor/executor.js';
import type { ReplicatedLog } from '../../agent/executor/leader-services.js';
import {
  OP,
  Op,
  ReplayField,
  TimerField,
  type Entry,
  type Replay,
} from '../../agent/ledger/entry.js';
import { isControl } from '../../agent/ledger/mailbox.js';
import type { Sleeper } from '../../agent/shard/awake-set.js';
import {
  KEYED_REPLAY,
  ShardOp,
  type DueAt,
  type KeyedReplay,
} from '../../agent/shard/shard-entry.js';
import { chunksOf } from '../../agent/snapshot.js';
import { invariant } from '../../base/assert.js';
import { pack } from '../../base/pack.js';
import type { Semaphore } from '../../base/semaphore.js';
import type { GroupServices } from '../group-services.js';
import { LeaderListeners } from '../leader/leader-listeners.js';
import { Tail } from '../replicant/tail.js';
import type { ClockLag } from './clock-lag.js';
import { leaderServicesFor, type Activation, type GroupLog } from './runner.js';

/** What an activation needs of its shard. */
export interface ActivationHome {
  readonly services: GroupServices;
  readonly leader: GroupLog;
  readonly suspects: Semaphore;
  readonly clockLag: ClockLag;
  /** The handlers whose turns go to active replicants as changes. */
  readonly unreplayed: ReadonlySet<string>;
  readonly expireAfterMs: number;
  /** An agent that has gone to sleep with unsent messages is due by this time. */
  sendsDueBy: number;
  /** It has left memory, and is next due then. */
  slept(key: string, dueAt: DueAt): void;
  ended(activation: KeyedActivation): void;
  /** It should have a group of its own. */
  outgrown(key: string): void;
}

/** What the shard holds of it. */
export interface Stored {
  bytes: number;
  snapshotBytes: number;
  dueAt: DueAt;
}

/** A shorter log is never replaced by a snapshot. */
const LEAST_COMPACTED_BYTES = 1024;
const ENTRY_BYTES = 64;
/** With more timers, finding the earliest at each entry costs too much, and it counts as due. */
const MOST_TIMERS_SEARCHED = 32;
/** When memory is short, an agent whose sends are stuck for this long sleeps for as long. */
export const STUCK_MS = 1000;

export class KeyedActivation implements Activation, ReplicatedLog, Sleeper {
  readonly gid: string;
  readonly listeners = new LeaderListeners();
  committed = 0;
  stopped = false;
  used = true;
  usedAt: number;
  /** While set it stays awake. */
  pinned = false;
  private ownExecutor: Executor | undefined;
  /** Kept only for mirrors. */
  private ownTail: Tail | undefined;

  constructor(
    private readonly home: ActivationHome,
    readonly key: string,
    readonly agent: Agent,
    private readonly stored: Stored,
    /** Whether it is a tombstone, which only answers retries. */
    readonly gone: boolean,
  ) {
    invariant(agent.ledger.life, 'a keyed agent has the id of its incarnation');
    this.gid = agent.ledger.life;
    this.usedAt = home.leader.scope.monotonic();
    // One that is being started has no rows yet.
    if (stored.bytes > 0) this.count('wakes');
  }

  get executor(): Executor {
    invariant(this.ownExecutor, 'an activation runs before anyone reaches it');
    return this.ownExecutor;
  }

  get tail(): Tail {
    return this.ownTail ?? this.startTail();
  }

  get bytes(): number {
    return this.stored.bytes;
  }

  get congested(): boolean {
    return this.home.leader.congested;
  }

  get replayed(): boolean {
    return this.home.leader.replayed;
  }

  get unreplicated(): boolean {
    return this.home.leader.unreplicated;
  }

  /** Notes that the shard has had new leaders since the agent last ran. */
  enterEpoch(entry: Entry): void {
    // A mirror that comes back after the takeover goes on from here.
    this.startTail();
    this.append(entry);
  }

  run(planned: boolean): void {
    const { services, leader, suspects } = this.home;
    const ended = (): void => {
      if (!this.gone) this.home.ended(this);
    };
    const own = leaderServicesFor(services, this.agent, this.gid, this, {
      leader,
      suspects,
      ended,
    });
    this.ownExecutor = new Executor(this.agent, this, own, planned);
  }

  touch(): void {
    this.used = true;
    this.usedAt = this.home.leader.scope.monotonic();
  }

  append(entry: Entry, bytes = 0, replay?: Replay): void {
    if (this.stopped || this.gone) return;
    const { key, home, stored } = this;
    const { ledger } = this.agent;
    ledger.apply(entry);
    const dueAt = (stored.dueAt = this.dueAt(MOST_TIMERS_SEARCHED));
    const replayed = replay && !home.unreplayed.has(replay[ReplayField.handler]);
    const input: KeyedReplay | undefined = replayed
      ? [KEYED_REPLAY, key, replay, dueAt]
      : undefined;
    home.leader.append([ShardOp.Keyed, key, entry, dueAt], bytes + key.length, input);
    if (ledger.timers.size > 0 || ledger.record?.parked) home.clockLag.noteTimer();
    this.touch();
    if (this.ownTail) this.keepForMirrors(this.ownTail, entry);
    if (!this.listeners.empty) this.tellListeners();
    stored.bytes += bytes + ENTRY_BYTES;
    const logBytes = stored.bytes - stored.snapshotBytes;
    if (logBytes > Math.max(stored.snapshotBytes, LEAST_COMPACTED_BYTES)) this.storeSnapshot();
    if (ledger.criticality !== null) home.outgrown(key);
  }

  /** What was asked for before it stopped is still called, so that replies go out. */
  afterCommit(callback: () => void): void {
    if (!this.stopped) this.home.leader.afterCommit(callback);
  }

  /** Replaces its rows by one snapshot. It is to be called right after an entry, or between turns. */
  storeSnapshot(): void {
    const { key, agent, stored, home } = this;
    const chunks = chunksOf(agent);
    const bytes = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    const first = stored.bytes === 0;
    stored.bytes = stored.snapshotBytes = bytes;
    home.services.awake.reweigh(this);
    // The snapshot is one entry, which may be no larger than a turn.
    if (!first && bytes > home.services.env.limits.turnBytes) return home.outgrown(key);
    stored.dueAt = this.dueAt(MOST_TIMERS_SEARCHED);
    home.leader.append(
      [ShardOp.Image, key, 'live', chunks, stored.dueAt, agent.ledger.labels],
      bytes,
    );
  }

  trySleep(pressed: boolean): boolean {
    const { home, stored } = this;
    const { mailbox, outbox } = this.agent.ledger;
    if (this.pinned || this.executor.busy || !this.listeners.empty || this.hasTurnToRun)
      return false;
    if (this.executor.hasReaders) return false;
    if (mailbox.all().some(({ callers }) => callers?.some(({ closed }) => !closed))) return false;
    let dueAt = this.gone ? stored.dueAt : this.dueAt(Infinity);
    const { scope } = home.leader;
    const stuck = scope.monotonic() - this.usedAt >= STUCK_MS;
    // What is due starts a moment after waking, and would otherwise only wake it again.
    if (dueAt !== null && dueAt <= scope.now() && !stuck && !this.gone) return false;
    if (dueAt === 0) {
      if (!pressed || outbox.size === 0) return false;
      dueAt = home.sendsDueBy = scope.now() + STUCK_MS;
    }
    if (dueAt !== stored.dueAt) home.leader.append([ShardOp.Mark, this.key, 'live', dueAt]);
    if (dueAt !== null && this.executor.hasOneFromAhead(dueAt))
      home.clockLag.scanner.note(this.key, dueAt);
    this.stop();
    this.count('sleeps');
    home.slept(this.key, dueAt);
    return true;
  }

  stop(): void {
    if (this.stopped) return;
    this.stopped = true;
    this.home.services.awake.delete(this);
    this.ownExecutor?.stop();
    this.listeners.stopped();
    if (this.ownExecutor && !this.gone) this.agent.notify('backup');
  }

  private get hasTurnToRun(): boolean {
    const { mailbox, suspended, record } = this.agent.ledger;
    const { first } = mailbox;
    if (record?.parked) return false;
    return first !== undefined && (!suspended || isControl(first));
  }

  private dueAt(mostTimers: number): DueAt {
    const { outbox, phase, timers, suspended, mailbox, heardUntil, criticality } =
      this.agent.ledger;
    if (this.hasTurnToRun || outbox.size > 0 || phase === 'ended' || criticality !== null) return 0;
    // Its time to expire is logged a moment after it starts.
    if (heardUntil === 0 && this.home.expireAfterMs < Infinity) return 0;
    let dueAt =
      heardUntil > 0 && mailbox.length === 0 ? heardUntil + this.home.expireAfterMs : Infinity;
    const { parked } = this.agent.ledger.record ?? {};
    // A turn that waits would only hold its timers, and so would a suspended agent. They fire once it wakes.
    if (parked) {
      const [, wakesAt] = parked;
      dueAt = wakesAt ?? Infinity;
    } else if (timers.size > 0 && !suspended) {
      if (timers.size > mostTimers) return 0;
      for (const timer of timers.values()) dueAt = Math.min(dueAt, timer[TimerField.dueAt]);
    }
    return dueAt === Infinity ? null : Math.max(1, Math.ceil(dueAt));
  }

  private count(what: 'wakes' | 'sleeps'): void {
    const { services, leader } = this.home;
    if (!this.gone) services.counters.ofType(leader.replicant.type)[what]++;
  }

  private startTail(): Tail {
    const { epoch, index } = this.agent.ledger;
    return (this.ownTail = new Tail([epoch, index]));
  }

  private keepForMirrors(tail: Tail, entry: Entry): void {
    if (this.listeners.empty && entry[OP] !== Op.Epoch) {
      this.ownTail = undefined;
      return;
    }
    const { epoch, index } = this.agent.ledger;
    tail.push({
      epoch,
      firstIndex: index,
      lastIndex: index,
      changes: pack([entry]),
      inputs: undefined,
    });
    if (this.listeners.empty) this.tellListeners();
  }

  private tellListeners(): void {
    const { index } = this.agent.ledger;
    this.afterCommit(() => {
      this.committed = index;
      if (this.listeners.empty) return;
      this.listeners.committed();
      const { feedBytes } = this.home.services.env.limits;
      this.ownTail?.trim(Math.min(index, this.listeners.cursor), index, feedBytes);
    });
  }
}
