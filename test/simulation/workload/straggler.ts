/** The zone rule commits without a backup that lags. Left alone, that backup must not take over. */
import assert from 'node:assert/strict';
import { Counter } from '../../../agents/counter.js';
import { ZoneStrategy } from '../../../agents/zone-strategy.js';
import { fateOf, type Stage } from './stage.js';

export async function strandStraggler({ cluster, dice }: Stage): Promise<void> {
  const options = { strategy: new ZoneStrategy(), replicas: cluster.servers.length };
  const tally = await cluster.client.startTask(Counter, 'zoned', options);
  await cluster.settled();
  const { leader, replicants } = await tally.status();
  const straggler = dice.pick(replicants.filter(({ server }) => server !== leader)).server;
  const others = cluster.servers.filter((server) => server !== straggler);
  await cluster.partition(leader, straggler);
  const fate = await fateOf(tally.with({ timeoutMs: 300 }).call.add(1));
  await Promise.all(others.map((server) => cluster.crash(server)));
  await cluster.sleep(dice.span(2000, 6000));
  await cluster.heal();
  await cluster.settled();
  if (fate.kind === 'done') assert.equal(await tally.call.add(0), 1, 'a commit of "zoned" is lost');
}
