/** The main module of a child process that runs a range of seeds. build.ts starts it. */
import { inspect } from 'node:util';
import { SimulationFailure, type SimulationResult } from 'darx/testing';
import { addUp } from '../../src/testing/simulate.js';
import { runSeed } from './workload/index.js';

export interface Job {
  from: number;
  seeds: number;
  keepGoing?: boolean;
}

export interface JobResult {
  /** Of the seeds that passed. */
  total?: SimulationResult;
  failures: { seed: number; headline: string; details: string }[];
  cpuMs: number;
}

process.on('disconnect', () => process.exit());
const { from, seeds, keepGoing } = JSON.parse(process.argv[2]!) as Job;
const result: JobResult = { failures: [], cpuMs: 0 };
const before = process.cpuUsage();
for (let seed = from; seed < from + seeds && (keepGoing || !result.failures[0]); seed++) {
  try {
    const one = await runSeed(seed);
    result.total = result.total ? addUp(result.total, one) : one;
  } catch (error) {
    if (!(error instanceof SimulationFailure)) throw error;
    const [headline, ...rest] = error.message.split('\n').slice(0, -1);
    const details = [...rest, inspect(error.cause)].join('\n');
    result.failures.push({ seed, headline: headline!, details });
    if (keepGoing) console.log(headline);
  }
}
const { user, system } = process.cpuUsage(before);
result.cpuMs = (user + system) / 1000;
process.send!(result, () => process.disconnect());
