import { expect } from 'chai';
import { systemClock } from '../../src/base/clock.js';
import { Inspector } from '../../src/testing/inspector.js';
import type { ProcessTable } from '../../src/testing/process-table.js';
import { failureOf } from '../support/failure.js';

/** A sound cluster never disagrees, so these servers only say what they hold. */
function inspectorOf(...copies: { index: number; state: unknown }[]): Inspector {
  const hosts = copies.map((copy, i) => ({
    id: `s${i + 1}`,
    state: 'running',
    life: {
      inspect: async () => ({ role: i ? 'backup' : 'leader', member: true, epoch: 1, ...copy }),
    },
  }));
  const backend = { world: { clock: systemClock }, patienceMs: 10_000 };
  return new Inspector({ hosts, backend, assertOpen() {} } as unknown as ProcessTable);
}

describe('assertAgree', () => {
  it('shows the states that differ at the same entry', async () => {
    const inspector = inspectorOf({ index: 4, state: [1] }, { index: 4, state: [2] });
    const error = await failureOf(inspector.assertAgree('a', {}));
    expect(String(error)).to.include('differ at entry 4:\n  s1: [ 1 ]\n  s2: [ 2 ]');
  });

  it('does not pass while a replicant is behind', async () => {
    const inspector = inspectorOf({ index: 4, state: [1] }, { index: 3, state: [1] });
    const error = await failureOf(inspector.assertAgree('a', { timeoutMs: 20 }));
    expect(String(error)).to.include('s2 is at (1, 3) and the leader at (1, 4)');
  });
});
