import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { CRASH_POINTS } from '../../src/testing/faults/traps.js';
import { applyPatch, ROOT, withBuild } from './build.js';
import { PLANTED_BUGS } from './planted-bugs.js';
import { runSeed } from './workload/index.js';

describe("darx's own simulation", function () {
  this.timeout(300_000);

  it('keeps every promise over a fixed set of seeds, which are not calm', async () => {
    const { total, failures } = await withBuild([], (run) => run({ from: 1, seeds: 60 }));
    for (const { headline, details } of failures) expect.fail(`${headline}\n${details}`);
    const events = ['takeover', 'handover', 'transfer', 'retry', 'drop', 'heal', 'policy'];
    for (const what of [...events, ...CRASH_POINTS.map((point) => `crash at ${point}`)]) {
      expect(total!.counts[what], what).to.be.above(0);
    }
  });

  it('outlives damage that an active backup finds in the midst of an entry', async () => {
    expect((await runSeed(9_411_746)).counts.damage).to.be.above(0);
  });

  it('gives a seed the same trace in another process, from another folder', async () => {
    const { total } = await withBuild([], (run) => run({ from: 3, seeds: 1 }));
    expect((await runSeed(3)).traceHash).to.equal(total!.traceHash);
  });

  for (const [name, patches] of Object.entries(PLANTED_BUGS)) {
    it(`can still plant the bug "${name}"`, () => {
      for (const patch of patches) {
        const source = readFileSync(join(ROOT, patch.file), 'utf8');
        expect(applyPatch(source, patch)).to.not.equal(source);
      }
    });
  }
});
