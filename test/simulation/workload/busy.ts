/** A server is busy in a calm cluster. Below `busyMs` nobody suspects it, and it suspects nobody. */
import assert from 'node:assert/strict';
import { DEFAULT_LIMITS } from '../../../src/base/limits.js';
import { Gazette } from './stale-leader.js';
import type { Stage } from './stage.js';

const { busyMs } = DEFAULT_LIMITS;
/** Every link has been dialled again by then, and what the faults delayed has arrived. */
const CALM_MS = 6000;

export async function keepBusy(stage: Stage): Promise<void> {
  const { cluster, dice } = stage;
  const strategy = dice.pick(['passive', 'active', 'quorum'] as const);
  const gazette = await stage.hire(Gazette, 'busy gazette', { strategy });
  await gazette.call.print();
  await cluster.sleep(CALM_MS);
  await cluster.settled();
  const leader = await cluster.leaderOf(gazette);
  // Counted, since the times of earlier ones may come from clocks that were wrong.
  const suspicions = async (): Promise<number> =>
    (await cluster.client.stats()).reduce((sum, one) => sum + (one.eventCounts.suspect ?? 0), 0);
  const earlier = await suspicions();

  const server = dice.pick([leader, dice.pick(cluster.servers)]);
  const spell = cluster.busy(server, dice.between(300, busyMs - 100));
  assert.equal(await gazette.with({ timeoutMs: 2 * busyMs }).call.print(), 2);
  await spell;
  await cluster.sleep(1000);
  assert.equal(await suspicions(), earlier, `${server} is taken for dead while it is busy`);
}
