import { Feed, type FeedOwner } from './feed.js';
import type { Replicant } from '../replicant/replicant.js';
import type { GroupServices } from '../group-services.js';

/** A fenced member's feed to one that is taking over and holds less. */
export class CatchUpFeed implements FeedOwner {
  readonly stable = 0;
  readonly feed: Feed;
  /** Resolves when the feed ends, whether or not it got through. */
  readonly ended: Promise<void>;
  private resolve!: () => void;

  constructor(
    services: GroupServices,
    replicant: Replicant,
    server: string,
    readonly epoch: number,
  ) {
    this.ended = new Promise((resolve) => (this.resolve = resolve));
    this.feed = new Feed(services, replicant, server, this);
    this.feed.deliver(replicant.whole.ledger.index, 'changes');
    this.feed.review();
  }

  close(): void {
    this.feed.close();
    this.resolve();
  }

  changed(): void {
    if (this.feed.state === 'idle') this.close();
  }

  outranked(): void {
    this.close();
  }

  // A fenced replicant has no open batch and no commits, and it sends changes only.
  seal(): void {}
  acknowledged(): void {}
  notReplayed(): void {}
}
