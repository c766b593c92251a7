/**
 * Walks a shard's index of due times, on its leader, and has each key attended to when its time
 * comes. An agent that is awake keeps its own timers, so the walk never goes back for it, unless it
 * falls asleep with a time that the walk has passed.
 */
import { ClockWatch } from '../../agent/executor/clock-watch.js';
import type { DueAt } from '../../agent/shard/shard-entry.js';
import { dueRow, type ShardRows } from '../../agent/shard/shard-rows.js';
import { PUNCTUAL, type Timer } from '../../base/clock.js';
import { compareKeys } from '../../storage/store.js';
import type { GroupServices } from '../group-services.js';
import type { GroupLog } from './runner.js';

const PAGE = 64;
const NO_ROOM_RETRY_MS = 50;

export class DueScanner {
  /** The first row that is still to be looked at. */
  private cursor = '';
  private timer: Timer | undefined;
  /** When the timer rings, by the time that it goes by. */
  private nextAt = Infinity;
  private readonly clockWatch: ClockWatch;

  constructor(
    private readonly services: GroupServices,
    private readonly leader: GroupLog,
    private readonly rows: ShardRows,
    private readonly attend: (key: string) => void,
    /** The time to go by. Without one the walk rests. */
    private readonly time: () => number | undefined,
  ) {
    this.clockWatch = ClockWatch.of(services.env.clock);
  }

  readonly scan = (): void => {
    const { services, leader } = this;
    this.stop();
    const now = leader.stopped ? undefined : this.time();
    if (now === undefined) return;
    leader.seal();
    const page = this.rows.due(this.cursor, PAGE);
    for (const { row, dueAt, key } of page) {
      if (dueAt > now) return this.ringAt(dueAt);
      const passed = this.cursor;
      if (leader.congested || services.awake.full) return this.ringAt(now + NO_ROOM_RETRY_MS);
      // Making room, here or in waking, may put one to sleep that is due sooner.
      if (this.cursor !== passed) return;
      this.cursor = `${row}\0`;
      const { cursor } = this;
      this.attend(key);
      if (this.cursor !== cursor || leader.stopped) return;
    }
    if (page.length === PAGE) this.ringAt(now);
  };

  /** A key that nobody looks after has been given a due time. */
  note(key: string, dueAt: DueAt): void {
    if (dueAt === null) return;
    const row = dueRow(dueAt, key);
    if (compareKeys(row, this.cursor) < 0) this.cursor = row;
    this.ringAt(dueAt);
  }

  stop(): void {
    this.timer?.cancel();
    this.nextAt = Infinity;
    this.clockWatch.delete(this.scan);
  }

  private ringAt(dueAt: number): void {
    const { scope, stopped } = this.leader;
    if (dueAt >= this.nextAt || stopped) return;
    const now = this.time();
    if (now === undefined) return;
    this.timer?.cancel();
    this.nextAt = dueAt;
    this.timer = scope.after(Math.max(0, dueAt - now), this.scan, PUNCTUAL);
    this.clockWatch.add(this.scan);
  }
}
