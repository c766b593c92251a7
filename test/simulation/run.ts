/** `npm run simulate`: runs the workload for many seeds, and reports what really happened in them. */
import { parseArgs } from 'node:util';
import type { SimulationResult } from 'darx/testing';
import { addUp } from '../../src/testing/simulate.js';
import { withBuild } from './build.js';

const PROGRESS_MS = 10_000;

const { values } = parseArgs({
  options: {
    seeds: { type: 'string', default: '200' },
    from: { type: 'string', default: '1' },
    seed: { type: 'string' },
    jobs: { type: 'string', default: '1' },
    'keep-going': { type: 'boolean', default: false },
  },
});

function whole(option: 'seeds' | 'from' | 'seed' | 'jobs'): number {
  if (/^[1-9]\d*$/.test(values[option]!)) return Number(values[option]);
  console.error(`--${option} takes a whole number from 1 up, not "${values[option]}".`);
  process.exit(2);
}

const figure = (n: number): string => Math.round(n).toLocaleString('en');

/** Gives a function that counts each seed, and prints a line now and then. */
function progress(seeds: number): (passed: boolean) => void {
  const beganAt = performance.now();
  let [done, failed, printedAt] = [0, 0, beganAt];
  return (passed) => {
    const now = performance.now();
    done++;
    if (!passed) failed++;
    if (now - printedAt < PROGRESS_MS) return;
    printedAt = now;
    const rate = (1000 * done) / (now - beganAt);
    console.log(
      `${figure(done)} of ${figure(seeds)} seeds, ${figure(failed)} failed, ${rate.toFixed(1)} a second, ${figure((seeds - done) / rate)} s to go`,
    );
  };
}

function report(total: SimulationResult, cpuMs: number): void {
  const { seeds, virtualMs, realMs, traffic, counts, traceHash } = total;
  const speed = (ms: number, what: string): string =>
    `  in ${(ms / 1000).toFixed(1)} s of ${what}: ${figure(virtualMs / ms)} times as fast, ${figure(ms / seeds)} ms a seed`;
  console.log(`${figure(seeds)} seeds passed, trace ${traceHash}`);
  console.log(`${figure(virtualMs / 1000)} s of virtual time`);
  console.log(speed(realMs, 'real time'));
  console.log(speed(cpuMs, 'CPU time'));
  const rows = [...Object.entries(counts).sort(), ...Object.entries(traffic)];
  for (const [what, times] of rows) console.log(`${figure(times).padStart(14)}  ${what}`);
}

const [from, seeds] = values.seed ? [whole('seed'), 1] : [whole('from'), whole('seeds')];
const jobs = Math.min(whole('jobs'), seeds);
const keepGoing = values['keep-going'];
const onSeed = progress(seeds);
// The jobs take turns at the seeds, so that a run which is cut short has covered one range.
const results = await withBuild([], (run) =>
  Promise.all(
    Array.from({ length: jobs }, (_, job) => {
      const share = Math.ceil((seeds - job) / jobs);
      return run({ from: from + job, seeds: share, step: jobs, keepGoing }, onSeed);
    }),
  ),
);

const totals = results.flatMap(({ total }) => total ?? []);
const failures = results.flatMap((result) => result.failures);
const cpuMs = results.reduce((sum, result) => sum + result.cpuMs, 0);
if (totals.length > 0) report(totals.reduce(addUp), cpuMs);
for (const { seed, headline, details } of failures) {
  if (!keepGoing) console.log(`\n${headline}\n${details}`);
  console.log(`Replay: DARX_LOG=debug npm run simulate -- --seed ${seed}`);
}
process.exitCode = failures.length > 0 ? 1 : 0;
