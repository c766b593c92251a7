/** Looks into a leader's slow commits. It runs only while something is owed, so never for an idle agent. */
import { objectionTo } from './handover.js';
import type { Leader } from './leader.js';
import type { Site } from './site.js';

/** A commit that takes this long is looked into. */
const STALL_MS = 1000;

export class Watchdog {
  private set = false;

  constructor(
    private readonly site: Site,
    private readonly leader: Leader,
  ) {}

  /** Has it look in a while. */
  keepWatch(): void {
    if (this.set) return;
    this.set = true;
    this.leader.scope.after(STALL_MS, () => this.look());
  }

  private look(): void {
    const { site, leader } = this;
    const { roster, reconfiguration } = leader;
    const feeds = [...roster.feeds.values()];
    this.set = false;
    if (reconfiguration.busy || feeds.some((feed) => !feed.caughtUp)) leader.review();
    if (leader.stopped) return;
    const { oldest } = leader.uncommitted;
    const waitedMs = oldest ? leader.scope.monotonic() - oldest.since : 0;
    if (waitedMs >= site.env.limits.lagMs && leader.synced < oldest!.index) {
      // Its own disk hangs, and no other member can know that.
      const heir = feeds.find(
        ({ server, acked }) => acked >= oldest!.index && !objectionTo(site, leader, server),
      );
      if (heir) return leader.stepDown(heir.server);
    }
    if (waitedMs >= STALL_MS) {
      leader.blocked = roster.obstacle();
      if (leader.blocked) leader.dependants.blocked(leader.blocked);
    }
    if (oldest || reconfiguration.busy) this.keepWatch();
  }
}
