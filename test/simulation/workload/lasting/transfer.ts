/** A snapshot that takes longer than the tail lasts still arrives, though the writes never stop. */
import assert from 'node:assert/strict';
import { TaskShell } from 'darx';
import { within } from '../../../../src/base/scope.js';
import type { Stage } from '../stage.js';
import { SERVE_MS } from './vigil.js';

export const TRANSFER_LIMITS = { tailBytes: 4096, chunkBytes: 512, feedBytes: 1024 };
const ROWS = 40;

export class Table extends TaskShell {
  static override type = 'Table';
  state = { rows: new Map<number, string>() };

  put(key: number, row: string): void {
    this.state.rows.set(key, row);
  }
}

export async function growUnderWrites(stage: Stage): Promise<void> {
  const { cluster, dice } = stage;
  const strategy = dice.pick(['passive', 'active'] as const);
  const table = await stage.hire(Table, 'table', { replicas: 1, strategy });
  let writes = 0;
  const write = () => table.call.put(writes++ % ROWS, stage.token().padEnd(500));
  await Promise.all(Array.from({ length: ROWS }, write));
  const leader = await cluster.leaderOf(table);
  const others = cluster.servers.filter((id) => id !== leader);
  await cluster.delay(leader, others, dice.span(10, 50));
  let writing = true;
  const load = async (): Promise<void> => {
    while (writing) await Promise.all([write(), cluster.sleep(25)]);
  };
  stage.start(load());
  const group = cluster.client.findTask(stage.homeOf(table.name));
  const growing = group.setReplicas(dice.between(2, 3)).then(() => true);
  const grown = await within(cluster.clock, SERVE_MS, growing);
  writing = false;
  assert.ok(grown, `the transfer of "table" does not end under ${writes} writes`);
}
