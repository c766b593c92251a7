/**
 * Looks after a leader that cannot commit. It says why, hands over if another member could go on,
 * and stops the agent's outside work if another may have taken over already. It runs only while
 * something is wrong or owed, so never for an idle agent.
 */
import { handOver, isReady, successors } from '../takeover/handover.js';
import type { Leader } from './leader.js';
import type { GroupServices } from '../group-services.js';

/** A commit that takes this long is looked into. */
const STALL_MS = 1000;
/** A leader that is blocked for this long by a change of view lets another member try. */
const YIELD_MS = 3000;

export class Watchdog {
  private set = false;
  /** Whether it waits for an answer from a peer or the name service. */
  private asking = false;
  private cutOffSince: number | undefined;

  constructor(
    private readonly services: GroupServices,
    private readonly leader: Leader,
  ) {}

  /** Has it look in a while. */
  keepWatch(): void {
    if (this.set) return;
    this.set = true;
    this.leader.scope.after(STALL_MS, () => this.look());
  }

  /** A link or a disk has changed. */
  review(): void {
    const { services, leader } = this;
    const works = leader.executor.busy || leader.agent.type!.hooks.has('onRoleChange');
    if (works && leader.tracker.mayBeDeposed()) this.cutOffSince ??= leader.scope.monotonic();
    else this.cutOffSince = undefined;
    if (this.cutOffSince !== undefined || services.placement.hasHungDisk(services.id))
      this.keepWatch();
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
      leader.blocked = tracker.obstacle();
      if (leader.blocked) leader.listeners.blocked(leader.blocked);
    }
    const needsView = leader.blocked && reconfiguration.swapping && waitedMs >= YIELD_MS;
    const yields = needsView || services.placement.hasHungDisk(services.id);
    const cutOff = now - (this.cutOffSince ?? now) >= services.env.limits.lagMs;
    if ((yields || cutOff) && !this.asking) void this.seekWayOut(Boolean(yields), cutOff);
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
    const ready = await Promise.all(servers.map((server) => isReady(services, leader, server)));
    const able = servers.filter((_, i) => ready[i]);
    // By lot, since one that cannot take over for a reason unknown here must not get every try.
    const heir = able[Math.floor(services.env.random() * able.length)];
    const stuck = leader.blocked || services.placement.hasHungDisk(services.id);
    if (heir !== undefined && stuck) await handOver(services, leader, heir).catch(() => {});
  }

  /** While the name service answers, this server would hear of a successor. */
  private async checkLead(): Promise<void> {
    const { services, leader } = this;
    if (await services.inTouch(leader.agent.name)) return;
    if (!leader.stopped && this.cutOffSince !== undefined) leader.doubt();
  }
}
