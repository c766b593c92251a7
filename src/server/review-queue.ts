import type { Group } from '../replication/group.js';

const SLICE = 256;

/**
 * Groups that are due for a review, a slice to each tick of the event loop. When a server with many
 * agents fails, reviewing all at once would silence this one for long enough to be suspected too.
 */
export class ReviewQueue {
  /** Each with whether a peer has changed since its last review. */
  private readonly due = new Map<Group, boolean>();
  private scheduled = false;

  constructor(private readonly soon: (slice: () => void) => void) {}

  add(group: Group, peersChanged: boolean): void {
    this.due.set(group, peersChanged || (this.due.get(group) ?? false));
    this.schedule();
  }

  private schedule(): void {
    if (this.scheduled || this.due.size === 0) return;
    this.scheduled = true;
    this.soon(this.slice);
  }

  private readonly slice = (): void => {
    let left = SLICE;
    for (const [group, peersChanged] of this.due) {
      this.due.delete(group);
      group.review(peersChanged);
      if (--left === 0) break;
    }
    this.scheduled = false;
    this.schedule();
  };
}
