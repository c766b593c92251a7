/** The main module of a child process that runs a range of seeds. build.ts starts it. */
import { inspect } from 'node:util';
import { SimulationFailure, type SimulationResult } from 'darx/testing';
import { addUp } from '../../src/testing/simulate.js';
import { runSeed } from './workload/index.js';

export interface Job {
  from: number;
  seeds: number;
  /** From one of its seeds to the next. 1 by default. */
  step?: number;
  keepGoing?: boolean;
}

export interface JobResult {
  /** Of the seeds that passed. */
  total?: SimulationResult;
  failures: { seed: number; headline: string; details: string }[];
  cpuMs: number;
}

/** What a job tells its parent: each seed as it ends, and at last the result. */
export type JobMessage = { kind: 'seed'; passed: boolean } | { kind: 'end'; result: JobResult };

const tell = (message: JobMessage) => new Promise((sent) => process.send!(message, sent));

process.on('disconnect', () => process.exit());
const { from, seeds, step = 1, keepGoing } = JSON.parse(process.argv[2]!) as Job;
// Taking stacks costs a twentieth of a run, and the replay of one seed gives them.
if (seeds > 1) Error.stackTraceLimit = 0;
const result: JobResult = { failures: [], cpuMs: 0 };
const before = process.cpuUsage();
for (let i = 0; i < seeds && (keepGoing || !result.failures[0]); i++) {
  const seed = from + i * step;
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
  await tell({ kind: 'seed', passed: result.failures.at(-1)?.seed !== seed });
}
const { user, system } = process.cpuUsage(before);
result.cpuMs = (user + system) / 1000;
await tell({ kind: 'end', result });
process.disconnect();
