/**
 * The keyed agents that a server has in memory. Each goes to sleep once it has been idle for its
 * time. Past `awakeBytes` the ones that have gone unused for longest sleep early, by the clock
 * algorithm: a sweep passes over one that was used since the last sweep.
 */
import type { Clock, Timer } from '../../base/clock.js';

export interface Sleeper {
  /** The size of its rows, from which its memory is estimated. */
  readonly bytes: number;
  /** Whether it was used since this was last cleared. */
  used: boolean;
  /** When it was last used, on the monotonic clock. */
  usedAt: number;
  /** Leaves memory, and the set, unless it has work that cannot wait. */
  trySleep(pressed: boolean): boolean;
}

/** Measured: an empty agent with its executor, and the objects for each stored byte. */
const AGENT_BYTES = 6 * 1024;
const BYTES_PER_STORED_BYTE = 4;
/** How many a single wake looks at, so that busy agents do not make waking slow. */
const SWEPT_AT_ONCE = 8;
/** Past this many times the limit, no further agent is woken. */
const HARD_LIMIT = 4;
const LEAST_RECHECK_MS = 100;

export class AwakeSet {
  private readonly members = new Map<Sleeper, { weight: number; timer: Timer | undefined }>();
  private hand: Iterator<Sleeper> | undefined;
  private bytes = 0;

  constructor(
    private readonly clock: Clock,
    private readonly mostBytes: number,
  ) {}

  get size(): number {
    return this.members.size;
  }

  /** Puts others to sleep if memory is short. Returns whether that leaves it within the limit. */
  makeRoom(): boolean {
    for (let looks = SWEPT_AT_ONCE; looks > 0 && this.bytes > this.mostBytes; looks--) {
      const sleeper = this.next();
      if (!sleeper?.used) sleeper?.trySleep(true);
      else sleeper.used = false;
    }
    return this.bytes <= this.mostBytes;
  }

  /** Puts to sleep all that have not been used since the last call. Returns about how much that frees. */
  shed(): number {
    const { bytes } = this;
    for (const sleeper of [...this.members.keys()]) {
      if (sleeper.used) sleeper.used = false;
      else if (this.members.has(sleeper)) sleeper.trySleep(true);
    }
    return bytes - this.bytes;
  }

  /** Whether so many agents have work in hand that no other may wake. */
  get full(): boolean {
    return (
      !this.makeRoom() && this.bytes > HARD_LIMIT * this.mostBytes && this.size > SWEPT_AT_ONCE
    );
  }

  add(sleeper: Sleeper, idleMs: number): void {
    const member = { weight: 0, timer: undefined as Timer | undefined };
    const check = (): void => {
      const leftMs = sleeper.usedAt + idleMs - this.clock.monotonic();
      if (leftMs <= 0 && sleeper.trySleep(false)) return;
      member.timer = this.clock.after(
        leftMs > 0 ? leftMs : Math.max(idleMs, LEAST_RECHECK_MS),
        check,
      );
    };
    this.members.set(sleeper, member);
    this.reweigh(sleeper);
    if (idleMs < Infinity) member.timer = this.clock.after(idleMs, check);
  }

  reweigh(sleeper: Sleeper): void {
    const member = this.members.get(sleeper);
    if (!member) return;
    const weight = AGENT_BYTES + BYTES_PER_STORED_BYTE * sleeper.bytes;
    this.bytes += weight - member.weight;
    member.weight = weight;
  }

  delete(sleeper: Sleeper): void {
    const member = this.members.get(sleeper);
    if (!member) return;
    member.timer?.cancel();
    this.bytes -= member.weight;
    this.members.delete(sleeper);
    // An iterator keeps the map's former tables alive.
    if (this.members.size === 0) this.hand = undefined;
  }

  private next(): Sleeper | undefined {
    const next = this.hand?.next();
    if (next && !next.done) return next.value;
    this.hand = this.members.keys();
    return this.hand.next().value;
  }
}
