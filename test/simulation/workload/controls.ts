/** Controls keep their place among their sender's messages, and no send vanishes behind an end. */
import assert from 'node:assert/strict';
import { TaskShell } from 'darx';
import { hasCode } from '../../../src/base/assert.js';
import { isKeyed, reach } from './casting.js';
import { fateOf, type Scene, type Stage } from './stage.js';

/** Takes the last words of the current run's desks. */
let farewell: (desk: string, tokens: string[]) => Promise<void>;

export class Desk extends TaskShell {
  static override type = 'Desk';
  state = { tokens: [] as string[] };

  file(token: string): void {
    this.state.tokens.push(token);
  }

  forward(to: string, token: string): void {
    void this.ctx.findTask<Desk>(to).send.file(token);
  }

  override async onTerminate(): Promise<void> {
    const [{ name }, tokens] = [this.ctx, [...this.state.tokens]];
    await this.ctx.effect('farewell', () => farewell(name, tokens));
  }
}

function unlessEnded(error: unknown): 'ended' {
  if (hasCode(error, 'UNKNOWN_AGENT')) return 'ended';
  throw error;
}

export async function controlsScene(stage: Stage): Promise<Scene> {
  const { cluster, dice } = stage;
  const { client } = cluster;
  const courier = await stage.hire(Desk, 'courier');
  const nameOf = stage.cast(Desk);
  const filed = new Map<string, string[]>();
  const acknowledged: [desk: string, token: string][] = [];
  farewell = (desk, tokens) => {
    filed.set(desk, tokens);
    return cluster.sleep(dice.span(1, 300));
  };

  const live = async (): Promise<void> => {
    const name = nameOf(`desk-${stage.token()}`);
    const policy = stage.anyPolicy();
    await stage.insist<unknown>(() =>
      isKeyed(name) ? reach(client, name).readState() : client.startTask(Desk, name, policy),
    );
    const desk = client.findTask<Desk>(name);
    const post = async (send: (token: string) => Promise<void>) => {
      const token = stage.token();
      const fate = await fateOf(send(token)).catch((error: unknown) => {
        unlessEnded(error);
        return {
          kind: (error as { outcome?: string }).outcome === 'unknown' ? 'unknown' : 'ended',
        };
      });
      if (fate.kind === 'done') acknowledged.push([name, token]);
      return fate.kind;
    };
    const burst = () =>
      Array.from({ length: dice.between(1, 4) }, () =>
        post((token) => desk[dice.pick(['call', 'send'] as const)].file(token)),
      );

    const early = burst();
    const fates = await Promise.all([fateOf(desk.suspend()), fateOf(desk.resume())]);
    if (fates.every(({ kind }) => kind === 'done')) {
      const { suspended } = await stage.insist(() => desk.status());
      assert.ok(!suspended, `resume() of "${name}" overtook suspend()`);
    } else await stage.insist(() => desk.resume());
    await Promise.all(early);

    const last = burst();
    const ending = stage.insist(() => desk.terminate()).catch(unlessEnded);
    await cluster.sleep(dice.span(1, 100));
    await Promise.all([
      post((token) => stage.anyClient().findTask<Desk>(name).send.file(token)),
      post((token) => courier.call.forward(name, token)),
      ending,
    ]);
    const overtaken = (await Promise.all(last)).includes('ended');
    assert.ok(!overtaken, `terminate() of "${name}" overtook its sender's messages`);
  };

  return {
    agents: [courier.name],
    play: () => stage.repeat(1500, live),
    async verify() {
      await courier.readState();
      const letters = (await courier.deadLetters()).map(({ args }) => args[0]);
      for (const [desk, token] of acknowledged) {
        const found = filed.get(desk)?.includes(token) || letters.includes(token);
        assert.ok(found, `${token}, which was acknowledged, vanished with "${desk}"`);
      }
    },
  };
}
