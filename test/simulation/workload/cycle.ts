/** An agent that has stopped waiting for a call is part of no cycle when the other calls back. */
import assert from 'node:assert/strict';
import { TaskShell, type DarxError } from 'darx';
import { fateOf, type Scene, type Stage } from './stage.js';

/** Resolves once the current run's boss is surely done with its turn. */
let bossIsIdle: Promise<void>;

export class Partner extends TaskShell {
  static override type = 'Partner';
  state = { errors: [] as string[] };

  async ask(): Promise<void> {
    const helper = this.ctx.findTask<Partner>('helper').with({ timeoutMs: 200 });
    await helper.call.help().catch(() => {});
  }

  async help(): Promise<void> {
    await this.ctx.effect('dawdle', () => bossIsIdle);
    const report = this.ctx.findTask<Partner>('boss').call.listen();
    await report.catch(({ code }: DarxError) => this.state.errors.push(code));
  }

  listen(): void {}
}

export async function cycleScene(stage: Stage): Promise<Scene> {
  const { client } = stage.cluster;
  const boss = await client.startTask(Partner, 'boss', stage.anyPolicy());
  const helper = await client.startTask(Partner, 'helper', stage.anyPolicy());
  const ask = async (): Promise<void> => {
    await fateOf(boss.call.ask());
    await stage.insist(() => boss.call.listen());
  };
  return {
    agents: ['boss', 'helper'],
    play: () => stage.start((bossIsIdle = ask())),
    async verify() {
      const { errors } = await helper.readState();
      assert.ok(!errors.includes('CALL_CYCLE'), 'a call of an idle agent failed as a cycle');
    },
  };
}
