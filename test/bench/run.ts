// npm run bench -- [scenario…] [--runs 5] [--chart docs/performance.svg] [--many] [--agents 1000000]
// --many chooses the scenarios of many.ts alone, and --agents is the most agents that they make.
// Progress goes to standard error, and the table to standard output. It needs etcd on the PATH.
import { writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { chart } from './chart.js';
import { Results } from './results.js';
import { crowd, etcdPauses, pauses } from './scenarios/faults.js';
import { gateway } from './scenarios/gateway.js';
import { emit, readers, streamGap, streams, waiters } from './scenarios/long-work.js';
import { keyed, keyedOnEtcd, named } from './scenarios/many.js';
import { rows } from './scenarios/rows.js';
import { agents, soak, start, state } from './scenarios/scale.js';
import { disk, map, memory } from './scenarios/speed.js';

const MANY = { keyed, keyedOnEtcd, named };
const SCENARIOS = {
  memory,
  disk,
  map,
  etcdPauses,
  pauses,
  crowd,
  start,
  agents,
  state,
  rows,
  soak,
  emit,
  streams,
  streamGap,
  readers,
  waiters,
  gateway,
  ...MANY,
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    runs: { type: 'string', default: '5' },
    chart: { type: 'string' },
    many: { type: 'boolean' },
    agents: { type: 'string', default: '1000000' },
  },
});
const chosen = positionals.length > 0 ? positionals : Object.keys(values.many ? MANY : SCENARIOS);
const runs = Number(values.runs);
const mostAgents = Number(values.agents);
if (
  !(runs >= 1) ||
  !(Number.isInteger(mostAgents) && mostAgents >= 1000) ||
  chosen.some((name) => !Object.hasOwn(SCENARIOS, name))
) {
  console.error(
    `Give --runs a number, --agents one of at least 1000, and any of: ${Object.keys(SCENARIOS).join(', ')}.`,
  );
  process.exit(2);
}

const results = new Results();
for (const name of chosen) {
  const started = [];
  /** Whatever a scenario starts is stopped once, by itself or after it. */
  const keep = (running) => {
    const { stop } = running;
    let stopped;
    running.stop = () => (stopped ??= stop());
    started.unshift(running);
    return running;
  };
  try {
    await SCENARIOS[name](results, runs, keep, mostAgents);
  } catch (error) {
    console.error(`The scenario ${name} failed:`, error);
    process.exitCode = 1;
  }
  for (const running of started) await running.stop();
}
const gib = Math.round(totalmem() / 2 ** 30);
console.log(`${cpus().length} × ${cpus()[0].model}, ${gib} GiB, Node ${process.version}\n`);
console.log(results.table());
if (values.chart) writeFileSync(values.chart, chart(results));
