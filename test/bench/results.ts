import { median } from './measure.js';

export const format = (value) =>
  value.toLocaleString('en', { maximumSignificantDigits: 3, useGrouping: true });

/** Each target: what is measured, what it is divided by, and the bound on the result. */
const TARGETS = ['passive', 'active'].flatMap((strategy) => [
  [`writes/s, ${strategy} in memory`, 'writes/s, floor', '≥', 0.4],
  [`writes/s, ${strategy} in memory, 1,000 agents`, 'writes/s, floor', '≥', 0.25],
  [`p50 ms, ${strategy} in memory`, 'p50 ms, floor', '≤', 2],
  [`writes/s, ${strategy} on disk`, 'writes/s, etcd', '≥', 5],
  [`p50 ms, ${strategy} on disk`, 'p50 ms, etcd', '≤', 1],
  [`pause ms, ${strategy}, SIGKILL`, 'pause ms, etcd, SIGKILL', '≤', 0.15],
  [`pause ms, ${strategy}, SIGSTOP`, 'pause ms, etcd, SIGSTOP', '≤', 0.5],
  [`pause ms, ${strategy}, SIGTERM`, 'pause ms, etcd, SIGKILL', '≤', 0.05],
  [`pause ms, ${strategy}, setLeaderAt`, 'pause ms, etcd, SIGKILL', '≤', 0.05],
  [`writes/s, ${strategy} Map of 10`, `writes/s, ${strategy} Map of 100,000`, '≤', 1.5],
]);
TARGETS.push(
  ['false takeovers in 10 minutes', undefined, '≤', 0],
  ['KB a replicant, 10,000 agents', undefined, '≤', 10],
  ['idle % of a core, 10,000 agents', undefined, '≤', 3],
  ['all of 10,000 answer ms, built-in', 'pause ms, etcd, SIGKILL', '≤', 2],
  ['all of 10,000 answer ms, etcd', 'pause ms, etcd, SIGKILL', '≤', 2],
  ['start and write s, 100,000 agents', 'start and write s, 10,000 agents', '≤', 10],
  ['KB a replicant, 100,000 agents', 'KB a replicant, 10,000 agents', '≤', 1],
  ['fill s, 1,000,000 rows', 'fill s, 100,000 rows', '≤', 10],
  ['transfer s, 1,000,000 rows', 'transfer s, 100,000 rows', '≤', 10],
  ['MB, 1,000,000 rows', 'MB, 100,000 rows', '≤', 10],
  ['s, 10 million writes', 's, 1 million writes', '≤', 10],
  ['MB, after 10 million writes', 'MB, after 1 million writes', '≤', 1.1],
  ['start to first reply ms, darx', 'start to first reply ms, etcd', '≤', 3],
);

export class Results {
  samples = new Map();
  targets = [...TARGETS];

  /** Adds a target whose measures are named by the run's options. */
  aim(measure, base, sign, bound) {
    this.targets.push([measure, base, sign, bound]);
  }

  add(name, value) {
    this.samples.set(name, [...(this.samples.get(name) ?? []), value]);
    console.error(`${name}: ${format(value)}`);
  }

  median(name) {
    return this.samples.has(name) ? median(this.samples.get(name)) : undefined;
  }

  /** A Markdown table: each measure's median and range, and how it stands to its target. */
  table() {
    const rows = [...this.samples].flatMap(([name, values]) => {
      const range =
        values.length > 1 ? `${format(Math.min(...values))}–${format(Math.max(...values))}` : '';
      const targets = this.targets.filter(([measure]) => measure === name);
      const verdicts = (targets.length > 0 ? targets : [[]]).map((one) => this.verdict(one));
      return verdicts.map((verdict) => [name, format(this.median(name)), range, ...verdict]);
    });
    const head = ['measure', 'median', 'range', 'ratio', 'target', 'met'];
    return [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
  }

  verdict([name, base, sign, bound]) {
    if (!sign || (base && !this.samples.has(base))) return ['', '', ''];
    const value = this.median(name) / (base ? this.median(base) : 1);
    const met = sign === '≥' ? value >= bound : value <= bound;
    return [
      base ? format(value) : '',
      `${sign} ${bound}${base ? ` × ${base}` : ''}`,
      met ? 'yes' : '**no**',
    ];
  }
}
