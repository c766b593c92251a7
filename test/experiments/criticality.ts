/** `npm run experiment`: the same budget of replicants, shared uniformly, at random and adaptively. */
import { writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { chartOf, type Estimate, type Row } from './chart.js';
import { BUDGETS, SHARINGS, runMarket, type Outcome } from './market.js';

const { values } = parseArgs({
  options: { seeds: { type: 'string', default: '200' }, chart: { type: 'string' } },
});
const seeds = Number(values.seeds);
if (!Number.isInteger(seeds) || seeds < 2) {
  console.error(`--seeds takes a whole number from 2 up, not "${values.seeds}".`);
  process.exit(2);
}

/** The mean, and half of its 95% confidence interval by the normal approximation. */
function estimate(samples: number[]): Estimate {
  const mean = samples.reduce((sum, one) => sum + one, 0) / samples.length;
  const squares = samples.reduce((sum, one) => sum + (one - mean) ** 2, 0);
  return { mean, margin: 1.96 * Math.sqrt(squares / (samples.length - 1) / samples.length) };
}

function show({ mean, margin }: Estimate, digits: number): string {
  return `${mean.toFixed(digits)} ± ${margin.toFixed(digits)}`;
}

const rows: Row[] = [];
console.log('| budget | shared | runs that finish, % | weighted loss | of uniform | most in use |');
console.log('|--:|---|--:|--:|--:|--:|');
for (const budget of BUDGETS) {
  for (const sharing of SHARINGS) {
    const outcomes: Outcome[] = [];
    for (let seed = 1; seed <= seeds; seed++) outcomes.push(await runMarket(seed, sharing, budget));
    const finished = estimate(outcomes.map((one) => (one.finished ? 100 : 0)));
    const loss = estimate(outcomes.map((one) => one.loss));
    rows.push({ budget, sharing, finished, loss });
    const ratio = loss.mean / rows.find((row) => row.budget === budget)!.loss.mean;
    const inUse = Math.max(...outcomes.map((one) => one.replicants));
    const cells = [budget, sharing, show(finished, 0), show(loss, 2), ratio.toFixed(2), inUse];
    console.log(`| ${cells.join(' | ')} |`);
  }
}
if (values.chart) writeFileSync(values.chart, chartOf(rows, seeds));
