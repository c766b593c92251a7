/** A leader is deposed without knowing it, and a client reaches nobody else. No reader may answer. */
import assert from 'node:assert/strict';
import { TaskShell } from 'darx';
import { reach } from './casting.js';
import { fateOf, type Stage } from './stage.js';

export class Gazette extends TaskShell {
  static override type = 'Gazette';
  static readers = ['latest', 'latestLater'];
  state = { issue: 0 };

  print(): number {
    return ++this.state.issue;
  }

  latest(): number {
    return this.state.issue;
  }

  async latestLater(): Promise<number> {
    await Promise.resolve();
    return this.state.issue;
  }
}

export async function readFromStaleLeader(stage: Stage): Promise<void> {
  const { cluster, dice } = stage;
  const strategy = dice.pick(['passive', 'active', 'quorum'] as const);
  const gazette = await stage.hire(Gazette, 'gazette', { strategy });
  const stranded = await cluster.connect({ id: 'stranded' });
  const copy = reach<Gazette>(stranded, gazette.name).with({ timeoutMs: 1500 });
  await gazette.call.print();
  await cluster.settled({ tasks: [gazette] });
  const leader = await cluster.leaderOf(gazette);
  assert.equal(await copy.call.latest(), 1);

  await cluster.isolate([leader, stranded]);
  const issue = await stage.insist(() => gazette.call.print());
  const read = fateOf(copy.call[dice.pick(['latest', 'latestLater'] as const)]());
  await cluster.sleep(dice.span(10, 1500));
  await cluster.heal();
  const fate = await read;
  assert.ok(fate.kind !== 'done' || fate.reply >= issue, 'a deposed leader answers a reader');
}
