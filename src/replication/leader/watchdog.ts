/**
 * Looks after a leader that cannot commit. It says why, hands over if another member could go on,
 * and stops the agent's outside work if another may have taken over already. It runs only while
 * something is wrong or owed, so never for an idle agent.
 */
import type { Clock } from '../../base/clock.js';
import {
  handOver,
  isBetterPlaced,
  isReady,
  successors,
  type Incumbent,
} from '../takeover/handover.js';
import type { CommitQueue } from './commit-queue.js';
import type { GroupServices } from '../group-services.js';

/** A commit that takes this long is looked into. */
const STALL_MS = 1000;
/** A leader that is blocked for this long lets another member try, if that might help. */
const YIELD_MS = 3000;
/** A swap that has no answer for this long is not merely waiting for its turn. */
const UNANSWERED_MS = 10_000;

/** What the watchdog needs of its leader. */
interface WatchedLeader extends Incumbent {
  readonly scope: Clock;
  readonly committed: number;
  readonly uncommitted: CommitQueue;
  readonly reconfiguration: { readonly busy: boolean; readonly swapping: boolean };
  review(): void;
  doubt(): void;
  confirm(callback: () => void): void;
}

export class Watchdog {
  /** Why the group cannot commit, once that has lasted a while. */
  blocked: string | undefined;
  private set = false;
  /** Whether it waits for an answer from a peer or the name service. */
  private asking = false;
  /** Since when another may have taken over unseen. */
  private cutOffSince: number | undefined;
  private confirming = false;
  /** When a swap that is still unanswered makes it try a commit. */
  private probeAt: number | undefined;

  constructor(
    private readonly services: GroupServices,
    private readonly leader: WatchedLeader,
  ) {}

  /** Has it look in a while. */
  keepWatch(): void {
    if (this.set) return;
    this.set = true;
    this.leader.scope.after(STALL_MS, () => this.look());
  }

  noteCommit(): void {
    this.blocked = undefined;
  }

  /** A link or a disk has changed. */
  review(): void {
    const { services, leader } = this;
    if (!leader.runner.worksOutside) this.cutOffSince = undefined;
    else if (leader.tracker.mayBeDeposed()) this.cutOffSince ??= leader.scope.monotonic();
    else if (this.cutOffSince !== undefined) this.confirmReunion();
    if (leader.tracker.holdsOthersBack()) this.probe();
    if (this.cutOffSince !== undefined || services.placement.hasHungDisk(services.id))
      this.keepWatch();
  }

  /** Callers may not reach an idle leader, so it tries a commit of its own, and yields if that is stuck. */
  private probe(): void {
    if (!this.leader.uncommitted.oldest) this.leader.confirm(() => {});
  }

  /** The swap may have dropped the only member that misses this leader, and so would take over. */
  private watchSwap(now: number): void {
    const { reconfiguration, tracker } = this.leader;
    if (!reconfiguration.swapping) this.probeAt = undefined;
    else if (now >= (this.probeAt ??= now + UNANSWERED_MS) && tracker.obstacle(false)) {
      this.probeAt = Infinity;
      this.probe();
    }
  }

  /** A link that is cut one way comes up again and again, so only a commit shows that it works. */
  private confirmReunion(): void {
    if (this.confirming) return;
    this.confirming = true;
    this.leader.confirm(() => {
      this.confirming = false;
      this.cutOffSince = undefined;
      this.keepWatch();
    });
  }

  private look(): void {
    const { services, leader } = this;
    const { tracker, reconfiguration } = leader;
    const feeds = [...tracker.feeds.values()];
    this.set = false;
    if (reconfiguration.busy || feeds.some((feed) => !feed.caughtUp)) leader.review();
    else this.review();
    if (leader.stopped) return;
    const { oldest } = leader.uncommitted;
    const now = leader.scope.monotonic();
    const waitedMs = oldest && oldest.index > leader.committed ? now - oldest.since : 0;
    if (waitedMs >= STALL_MS) {
      this.blocked = tracker.obstacle(waitedMs >= YIELD_MS);
      if (this.blocked) leader.listeners.blocked(this.blocked);
    }
    const stuck = this.blocked !== undefined && waitedMs >= YIELD_MS;
    const yields = stuck || services.placement.hasHungDisk(services.id);
    const cutOff = now - (this.cutOffSince ?? now) >= services.env.limits.lagMs;
    if ((yields || cutOff) && !this.asking) void this.seekWayOut(yields, cutOff);
    this.watchSwap(now);
    if (oldest || reconfiguration.busy) this.keepWatch();
  }

  private async seekWayOut(yields: boolean, cutOff: boolean): Promise<void> {
    this.asking = true;
    await Promise.all([yields && this.yieldLead(), cutOff && this.checkLead()]);
    this.asking = false;
  }

  private async yieldLead(): Promise<void> {
    const { services, leader } = this;
    const servers = successors(services, leader);
    // Otherwise it waits for members, and a successor that misses them too would gain nothing.
    const ownFault = leader.reconfiguration.swapping || services.placement.hasHungDisk(services.id);
    const couldGoOn = async (server: string): Promise<boolean> =>
      (ownFault || (await isBetterPlaced(services, leader, server))) &&
      isReady(services, leader, server);
    const ready = await Promise.all(servers.map(couldGoOn));
    const able = servers.filter((_, i) => ready[i]);
    // By lot, since one that cannot take over for a reason unknown here must not get every try.
    const successor = able[Math.floor(services.env.random() * able.length)];
    const stuck = this.blocked || services.placement.hasHungDisk(services.id);
    if (successor !== undefined && stuck)
      await handOver(services, leader, successor).catch(() => {});
  }

  /** While the name service answers, this server would hear of a successor. */
  private async checkLead(): Promise<void> {
    const { services, leader } = this;
    if (await services.inTouch(leader.replicant.name)) return;
    if (!leader.stopped && this.cutOffSince !== undefined) leader.doubt();
  }
}
