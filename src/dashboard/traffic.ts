/**
 * Rates and latencies from servers' running totals. Each server is compared with its own last
 * report, by its own uptime, so neither a restart nor a missed report nor a skewed clock makes a
 * spike.
 */
import type { ServerStats } from '../client/status.js';
import type { TrafficPoint } from './page/model.js';

const KEPT_MS = 125_000;

export class Traffic {
  points: TrafficPoint[] = [];
  /** Turns a second of each server that reported last time. */
  readonly rates = new Map<string, number>();
  private readonly previous = new Map<string, ServerStats>();

  add(time: number, reports: ServerStats[]): void {
    const point: TrafficPoint = { time, turnsPerSecond: 0, failedPerSecond: 0 };
    const commits: number[] = [];
    this.rates.clear();
    for (const now of reports) {
      const before = this.previous.get(now.server);
      this.previous.set(now.server, now);
      if (before?.run !== now.run || now.uptimeMs <= before.uptimeMs) continue;
      const seconds = (now.uptimeMs - before.uptimeMs) / 1000;
      const rate = (now.turns - before.turns) / seconds;
      this.rates.set(now.server, rate);
      point.turnsPerSecond += rate;
      point.failedPerSecond += (now.failedTurns - before.failedTurns) / seconds;
      now.commitLatency.counts.forEach((count, i) => {
        commits[i] = (commits[i] ?? 0) + count - (before.commitLatency.counts[i] ?? 0);
      });
    }
    if (this.rates.size === 0) return;
    const { boundsMs } = reports[0]!.commitLatency;
    point.p50Ms = quantile(0.5, boundsMs, commits);
    point.p99Ms = quantile(0.99, boundsMs, commits);
    this.points = [...this.points.filter((old) => old.time > time - KEPT_MS), point];
  }
}

/** Interpolates within a bucket, as Prometheus does. The unbounded one gives its lower bound. */
function quantile(share: number, bounds: number[], counts: number[]): number | undefined {
  let rank = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [i, count] of counts.entries()) {
    const low = bounds[i - 1] ?? 0;
    if (count > 0 && rank <= count) return low + (((bounds[i] ?? low) - low) * rank) / count;
    rank -= count;
  }
  return undefined;
}
