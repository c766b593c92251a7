import type { Search } from './router.js';

/** How a stream's search for its agent's leader stands. It lasts across broken channels. */
export class LeaderSearch implements Search {
  attempt = 0;
  after = 0;
  afterShard = false;
  gid: string | undefined;
  start = false;
  /** When the last attempt began, on the monotonic clock. */
  lastTry = 0;
  /** Since when, and why, there has been no leader to talk to. */
  trouble: { since: number; reason: string } | undefined;

  failed(now: number, reason: string): void {
    this.trouble = { since: this.trouble?.since ?? now, reason };
    this.attempt++;
  }

  /** The next failure counts as the first. */
  reset(): void {
    this.trouble = undefined;
    this.attempt = 0;
  }
}
