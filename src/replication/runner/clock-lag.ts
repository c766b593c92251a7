/**
 * Keeps the timers of sleepers going while the wall clock lags the one that set them, as after a step
 * back or a takeover. The shard logs the time when timers are set. While the clock is behind that, a
 * second walk of the due times goes by the logged time, and by how much has passed since.
 */
import { ShardOp } from '../../agent/shard/shard-entry.js';
import type { Shard } from '../../agent/shard/shard.js';
import type { GroupServices } from '../group-services.js';
import { DueScanner } from './due-scanner.js';
import type { GroupLog } from './runner.js';

const TOLERANCE_MS = 1000;

export class ClockLag {
  readonly scanner: DueScanner;
  /** How far the logged time is ahead of the monotonic clock. */
  private loggedLeadMs: number;
  /** The same of the wall clock, when the due times were last walked or added to. */
  private leadMs = Infinity;

  constructor(
    services: GroupServices,
    private readonly leader: GroupLog,
    private readonly shard: Shard,
    /** Has the key's agent fire the timers that are due by this time. */
    attend: (key: string, time: number) => void,
  ) {
    this.loggedLeadMs = this.logged - leader.scope.monotonic();
    const time = (): number => leader.scope.monotonic() + this.loggedLeadMs;
    this.scanner = new DueScanner(
      services,
      leader,
      shard.rows,
      (key) => attend(key, time()),
      () => (this.logged > leader.scope.now() + TOLERANCE_MS ? time() : undefined),
    );
  }

  /** An agent has a timer, which it may just have set. */
  noteTimer(): void {
    const { scope } = this.leader;
    const now = scope.now();
    this.leadMs = Math.max(this.leadMs, now - scope.monotonic());
    if (now < this.logged + TOLERANCE_MS) return;
    this.loggedLeadMs = now - scope.monotonic();
    this.leader.append([ShardOp.Time, now]);
  }

  /** Begins the second walk anew if the clock has fallen back. */
  look(): void {
    const { scope } = this.leader;
    const leadMs = scope.now() - scope.monotonic();
    if (leadMs < this.leadMs - TOLERANCE_MS) this.scanner.note('', scope.now());
    this.leadMs = leadMs;
  }

  private get logged(): number {
    return this.shard.ledger.header.time ?? 0;
  }
}
