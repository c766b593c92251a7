/** An agent that has stopped waiting for a call is part of no cycle when the other calls back. */
import assert from 'node:assert/strict';
import { TaskShell, type DarxError } from 'darx';
import { reach } from './casting.js';
import { fateOf, type Scene, type Stage } from './stage.js';

/** Resolves once the current run's boss is surely done with its turn. */
let bossIsIdle: Promise<void>;

export class Partner extends TaskShell {
  static override type = 'Partner';
  state = { errors: [] as string[] };

  async ask(name: string): Promise<void> {
    const helper = reach<Partner>(this.ctx, name).with({ timeoutMs: 200 });
    await helper.call.help(this.ctx.name).catch(() => {});
  }

  async help(boss: string): Promise<void> {
    await this.ctx.effect('dawdle', () => bossIsIdle);
    const report = reach<Partner>(this.ctx, boss).call.listen();
    await report.catch(({ code }: DarxError) => this.state.errors.push(code));
  }

  listen(): void {}
}

export async function cycleScene(stage: Stage): Promise<Scene> {
  const boss = await stage.hire(Partner, 'boss');
  const helper = await stage.hire(Partner, 'helper');
  const ask = async (): Promise<void> => {
    await fateOf(boss.call.ask(helper.name));
    await stage.insist(() => boss.call.listen());
  };
  return {
    agents: [boss.name, helper.name],
    play: () => stage.start((bossIsIdle = ask())),
    async verify() {
      const { errors } = await helper.readState();
      assert.ok(!errors.includes('CALL_CYCLE'), 'a call of an idle agent failed as a cycle');
    },
  };
}
