/**
 * Groups that are due for a review. When a server with many agents fails or starts, nearly every
 * review begins a takeover or a change of view. If all began at once, all would end late, and this
 * server would fall silent for long enough to be suspected too. So only a few are under way at a
 * time, those of agents with work to do first, and a group that somebody waits for skips the queue.
 *
 * Every message between servers comes from a review, so the voters and the name service see the
 * same order. A late review delays a group, and is never unsafe.
 */
import type { Clock, Timer } from '../base/clock.js';
import type { Group, Urgency } from '../replication/group.js';

/** The most reviews in one tick of the event loop. */
const SLICE = 256;
const MOST_CHANGING = 64;
/** A change that takes this long is stuck, and gives its place to another. */
const STUCK_MS = 1000;
const POLL_MS = 2;
/** A caller may notice a failure before this server does, so its wish is kept for a while. */
const WANTED_MS = 5000;

export class ReviewQueue {
  private readonly queues: Record<Urgency, Set<Group>> = {
    now: new Set(),
    soon: new Set(),
    idle: new Set(),
  };
  /** The queued groups that have yet to learn of a change among the peers. */
  private readonly peersChanged = new Set<Group>();
  /** The groups that a review has set going, and when. */
  private readonly changing = new Map<Group, number>();
  private readonly wanted = new Map<Group, Timer>();
  private poll: Timer | undefined;
  private scheduled = false;
  /** None while the server starts, which then has the processor and the name service to itself. */
  private places = 0;

  constructor(
    private readonly clock: Clock,
    private readonly soon: (slice: () => void) => void,
  ) {}

  /** The server has started. */
  open(): void {
    this.places = MOST_CHANGING;
    this.schedule();
  }

  add(group: Group, urgency: Urgency, peersChanged = false): void {
    if (peersChanged) this.peersChanged.add(group);
    this.queues[this.wanted.has(group) ? 'now' : urgency].add(group);
    this.schedule();
  }

  /** If the group waits for a review, it gets one at once. */
  hurry(group: Group): void {
    const { soon, idle } = this.queues;
    if (soon.has(group) || idle.has(group)) this.add(group, 'now');
  }

  /** As `hurry`, and also for the reviews of the next seconds. */
  want(group: Group): void {
    this.wanted.get(group)?.cancel();
    const expiry = this.clock.after(WANTED_MS, () => this.wanted.delete(group));
    this.wanted.set(group, expiry);
    this.hurry(group);
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.soon(this.slice);
  }

  private readonly slice = (): void => {
    const { changing, queues } = this;
    const time = this.clock.monotonic();
    this.poll?.cancel();
    for (const [group, since] of changing) {
      if (!group.changing || time - since >= STUCK_MS) changing.delete(group);
    }
    let left = SLICE;
    for (const queue of [queues.now, queues.soon, queues.idle]) {
      for (const group of queue) {
        if (left === 0 || (queue !== queues.now && changing.size >= this.places)) break;
        left--;
        this.review(group, time);
      }
    }
    this.scheduled = false;
    if (left === 0 || queues.now.size > 0) this.schedule();
    else if (queues.soon.size + queues.idle.size === 0) changing.clear();
    else if (this.places > 0) this.poll = this.clock.after(POLL_MS, () => this.schedule());
  };

  private review(group: Group, time: number): void {
    const { now, soon, idle } = this.queues;
    for (const queue of [now, soon, idle]) queue.delete(group);
    group.review(this.peersChanged.delete(group));
    if (group.changing) this.changing.set(group, time);
  }
}
