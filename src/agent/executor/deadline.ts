/**
 * A timer or a wait is due when the wall clock reaches its time, or when its whole delay has passed on
 * the monotonic clock: a wall clock that has stepped back, or that lags the last leader's, would hold
 * it up for as long.
 */
import type { Clock } from '../../base/clock.js';

export interface Deadline {
  readonly dueAt: number;
  readonly delayMs: number;
  /** On the monotonic clock. */
  readonly deadline: number;
}

/**
 * A wall clock that lags by no more than a second, or a thousandth of the delay, is waited for. So
 * drift and small corrections never make a timer early by `ctx.now()`.
 */
export const toleranceMs = (delayMs: number): number => Math.max(1000, delayMs / 1000);

export function timeLeft(clock: Clock, { dueAt, delayMs, deadline }: Deadline): number {
  const byWallClock = dueAt - clock.now();
  const byDelay = deadline - clock.monotonic();
  const tolerance = toleranceMs(Number.isFinite(delayMs) ? delayMs : 0);
  return byWallClock - byDelay <= tolerance ? byWallClock : byDelay;
}
