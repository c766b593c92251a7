/**
 * How much each agent matters. What it declares stands. Otherwise it matters as far as it is busy,
 * or as far as agents that matter lean on it. That is circular, as PageRank is, so it is worked out
 * in passes, each of which carries importance one call further.
 */
import type { Reading } from './protocol.js';

/** Load counts on a logarithmic scale: 1 a second is 0.1, 30 is 0.5, and this many is 1. */
const BUSIEST_PER_SECOND = 1000;
/** Even a dependant of no importance counts for this much. */
const LEAST_DEPENDANT = 0.1;
const PASSES = 6;

/** By gid. An agent without a reading has criticality 0. */
export function criticalities(readings: ReadonlyMap<string, Reading>): Map<string, number> {
  let known = new Map<string, number>();
  for (let pass = 0; pass < PASSES; pass++) {
    const next = new Map<string, number>();
    for (const [gid, reading] of readings) {
      next.set(gid, reading.declared ?? observed(gid, reading, known));
    }
    known = next;
  }
  return known;
}

function observed(gid: string, reading: Reading, known: ReadonlyMap<string, number>): number {
  const busy = Math.min(1, Math.log1p(reading.messagesPerSecond) / Math.log1p(BUSIEST_PER_SECOND));
  let leaning = 0;
  for (const [other, weight] of reading.dependants) {
    if (other !== gid) leaning += weight * Math.max(LEAST_DEPENDANT, known.get(other) ?? 0);
  }
  // One dependant of criticality 1 gives a half, and three give three quarters.
  const needed = leaning / (leaning + 1);
  return 1 - (1 - busy) * (1 - needed);
}
