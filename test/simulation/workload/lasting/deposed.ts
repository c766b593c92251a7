/**
 * A leader is cut off with sends in its outbox, and reaches their receiver again before it learns
 * that it is deposed. By then the receiver may have forgotten that a successor delivered them.
 */
import assert from 'node:assert/strict';
import { Account } from '../bank.js';
import type { Stage } from '../stage.js';

/** Needs a fourth server, for a receiver that shares none with the sender. */
export async function deposeSender(stage: Stage): Promise<void> {
  const { cluster, dice } = stage;
  const { client } = cluster;
  const strategy = dice.pick(['passive', 'active', 'quorum'] as const);
  const payer = await stage.hire(Account, 'payer', { strategy });
  const payee = await client.startTask(Account, 'payee', { replicas: 1 });
  const { leader, replicants } = await payer.status();
  const apart = cluster.servers.find((id) => replicants.every(({ server }) => server !== id))!;
  if ((await cluster.leaderOf(payee)) !== apart) await payee.replicateTo(apart);
  await payee.setLeaderAt(apart);
  await payee.setReplicas(1);

  const mend = await cluster.partition(leader, apart);
  await cluster.sleep(dice.span(500, 3000));
  await stage.insist(() => payer.call.pay(['payee'], 1));
  const rest = cluster.servers.filter((id) => id !== leader && id !== apart);
  await cluster.partition(leader, [...rest, 'names', 'client']);
  await cluster.until(async () => (await payee.readState()).received[`${payer.name} send`]);
  for (let others = dice.between(1, 3); others > 0; others--) {
    const other = await stage.insist(() => client.startTask(Account, `payer-${others}`));
    await stage.insist(() => other.call.pay(['payee'], 1));
  }
  await mend();
  await cluster.sleep(dice.between(2000, 8000));
  assert.deepEqual((await payee.readState()).outOfOrder, [], 'a deposed leader paid again');
}
