/**
 * `npm run simulate:planted [-- --seeds N --from N] [words of a bug's name]`: proves that the simulation's
 * checks can fail. A bug counts as caught only by a seed that passes without it.
 */
import { parseArgs } from 'node:util';
import { withBuild } from './build.js';
import { PLANTED_BUGS } from './planted-bugs.js';

const { values, positionals } = parseArgs({
  options: { seeds: { type: 'string', default: '3000' }, from: { type: 'string', default: '1' } },
  allowPositionals: true,
});
const [from, seeds] = [Number(values.from), Number(values.seeds)];
const bugs = Object.entries(PLANTED_BUGS).filter(([name]) => name.includes(positionals.join(' ')));
if (bugs.length === 0 || ![from, seeds].every(Number.isInteger)) {
  console.error(
    `Give whole numbers for --seeds and --from, and any of:\n${Object.keys(PLANTED_BUGS).join('\n')}`,
  );
  process.exit(2);
}

await withBuild([], async (runSound) => {
  for (const [name, patches] of bugs) {
    const [failure] = (await withBuild(patches, (run) => run({ from, seeds }))).failures;
    const blameless = failure && (await runSound({ from: failure.seed, seeds: 1 })).failures[0];
    if (!failure) console.log(`MISSED  ${name}: ${seeds} seeds passed`);
    else if (blameless)
      console.log(`UNSURE  ${name}, since without it too:\n  ${blameless.headline}`);
    else console.log(`caught  ${name}\n        ${failure.headline}`);
    if (!failure || blameless) process.exitCode = 1;
  }
});
