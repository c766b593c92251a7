/** Agents that start and end in the midst of faults: each starts once, and none comes back. */
import assert from 'node:assert/strict';
import { DarxError, TaskShell } from 'darx';
import { isKeyed, reach } from './casting.js';
import type { Scene, Stage } from './stage.js';

export class Mayfly extends TaskShell {
  static override type = 'Mayfly';
  state = { inputs: [] as unknown[] };

  override onStart(input: unknown): void {
    this.state.inputs.push(`${String(input)} ${this.ctx.uuid()}`);
  }

  inputs(): unknown[] {
    return [...this.state.inputs];
  }
}

export async function mayfliesScene(stage: Stage): Promise<Scene> {
  const { cluster, dice } = stage;
  const nameOf = stage.cast(Mayfly);
  const ended: string[] = [];
  const live = async (): Promise<void> => {
    const name = nameOf(`mayfly-${stage.token()}`);
    const policy = stage.anyPolicy();
    const rivals = ['one', 'other'].map(async (input) => {
      // A start by key may race with one by name.
      const task =
        isKeyed(name) && dice.chance(0.7)
          ? reach<Mayfly>(cluster.client, name)
          : await stage.insist(() => cluster.client.startTask(Mayfly, name, { ...policy, input }));
      return stage.insist(() => task.call.inputs());
    });
    const [one, other] = await Promise.all(rivals);
    assert.equal(one!.length, 1, `"${name}" started ${one!.length} times`);
    assert.deepEqual(other, one, `"${name}" started twice`);
    if (dice.chance(0.2)) return;
    await stage
      .insist(() => cluster.client.findTask(name).terminate())
      .catch((error: unknown) => {
        if (!(error instanceof DarxError && error.code === 'UNKNOWN_AGENT')) throw error;
      });
    ended.push(name);
  };
  return {
    agents: [],
    play: () => stage.repeat(1500, live),
    async verify() {
      const listed = (await cluster.client.listTasks()).map(({ name }) => name);
      for (const name of ended) {
        assert.ok(!listed.includes(name), `"${name}" is back from the dead`);
        await cluster.until(async () => Object.keys(await cluster.replicantsOf(name)).length === 0);
      }
    },
  };
}
