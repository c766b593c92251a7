/** `npm run simulate`: runs the workload for many seeds, and reports what really happened in them. */
import { fork } from 'node:child_process';
import { inspect, parseArgs } from 'node:util';
import { SimulationFailure, type SimulationResult } from 'darx/testing';
import { addUp } from '../../src/testing/simulate.js';
import { runSeed } from './workload/index.js';

interface Share {
  total: SimulationResult | undefined;
  failures: number;
}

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

async function runHere(from: number, seeds: number): Promise<Share> {
  const share: Share = { total: undefined, failures: 0 };
  for (let seed = from; seed < from + seeds; seed++) {
    try {
      const result = await runSeed(seed);
      share.total = share.total ? addUp(share.total, result) : result;
    } catch (error) {
      if (!(error instanceof SimulationFailure)) throw error;
      share.failures++;
      const lines = error.message.split('\n').slice(0, -1);
      console.log(values['keep-going'] ? lines[0] : lines.join('\n'));
      if (values['keep-going']) continue;
      console.log(inspect(error.cause));
      console.log(`Replay: DARX_LOG=debug npm run simulate -- --seed ${seed}`);
      break;
    }
  }
  return share;
}

function runInChild(from: number, seeds: number): Promise<Share> {
  const args = ['--from', `${from}`, '--seeds', `${seeds}`];
  const child = fork(process.argv[1]!, values['keep-going'] ? [...args, '--keep-going'] : args);
  return new Promise((resolve, reject) => {
    child.once('message', resolve);
    child.once('close', () => reject(new Error(`The job for seeds from ${from} died.`)));
  });
}

function report({ seeds, virtualMs, realMs, traffic, counts, traceHash }: SimulationResult): void {
  const figure = (n: number): string => Math.round(n).toLocaleString('en');
  console.log(`${figure(seeds)} seeds passed, trace ${traceHash}`);
  console.log(
    `${figure(virtualMs / 1000)} s of virtual time in ${(realMs / 1000).toFixed(1)} s: ` +
      `${figure(virtualMs / realMs)} times real time, ${figure(realMs / seeds)} ms a seed`,
  );
  const rows = [...Object.entries(counts).sort(), ...Object.entries(traffic)];
  for (const [what, times] of rows) console.log(`${figure(times).padStart(14)}  ${what}`);
}

const [from, seeds] = values.seed ? [whole('seed'), 1] : [whole('from'), whole('seeds')];
const jobs = Math.min(whole('jobs'), seeds);
const boundary = (job: number): number => from + Math.floor((seeds * job) / jobs);
const shares = await Promise.all(
  Array.from({ length: jobs }, (_, job) =>
    (jobs > 1 ? runInChild : runHere)(boundary(job), boundary(job + 1) - boundary(job)),
  ),
);
if (process.send) process.send(shares[0], () => process.disconnect());
else {
  const totals = shares.flatMap(({ total }) => total ?? []);
  const failures = shares.reduce((sum, share) => sum + share.failures, 0);
  if (totals.length > 0) report(totals.reduce(addUp));
  if (failures > 0) console.log(`${failures} failed`);
  process.exitCode = failures > 0 ? 1 : 0;
}
