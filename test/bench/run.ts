// npm run bench -- [scenario…] [--runs 5] [--chart docs/performance.svg]
// Progress goes to standard error, and the table to standard output. It needs etcd on the PATH.
import { writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { chart } from './chart.js';
import { Results } from './results.js';
import { crowd, etcdPauses, pauses } from './scenarios/faults.js';
import { agents, soak, start, state } from './scenarios/scale.js';
import { disk, map, memory } from './scenarios/speed.js';

const SCENARIOS = { memory, disk, map, etcdPauses, pauses, crowd, start, agents, state, soak };

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { runs: { type: 'string', default: '5' }, chart: { type: 'string' } },
});
const chosen = positionals.length > 0 ? positionals : Object.keys(SCENARIOS);
const runs = Number(values.runs);
if (!(runs >= 1) || chosen.some((name) => !Object.hasOwn(SCENARIOS, name))) {
  console.error(`Give --runs a number, and any of: ${Object.keys(SCENARIOS).join(', ')}.`);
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
    await SCENARIOS[name](results, runs, keep);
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
