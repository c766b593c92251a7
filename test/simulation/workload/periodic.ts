/** Periodic backups may lose the latest messages, but never in silence, and double none. */
import assert from 'node:assert/strict';
import { PassiveReplicationStrategy } from 'darx';
import { Journal } from './journal.js';
import { fateOf, type Fate, type Scene, type Stage } from './stage.js';

export class PeriodicJournal extends Journal {
  static override type = 'PeriodicJournal';
}

/** Whether a group is one of this scene's. */
export const mayRollBack = (group: string): boolean => /periodic/i.test(group);

export async function periodicScene(stage: Stage): Promise<Scene> {
  const { dice } = stage;
  const strategy = new PassiveReplicationStrategy({ updateEveryMs: dice.span(50, 1000) });
  const journal = await stage.hire(PeriodicJournal, 'periodic', { strategy });
  const fates = new Map<string, Fate<number>>();
  return {
    agents: [],
    play() {
      stage.repeat(300, async () => {
        const token = stage.token();
        fates.set(token, await fateOf(journal.call.append(token)));
      });
    },
    async verify() {
      const { tokens } = await journal.readState();
      const { rollback } = await journal.status();
      const kept = [...fates].filter(([token]) => tokens.includes(token));
      assert.deepEqual(
        tokens,
        kept.map(([token]) => token),
        'the periodic journal holds tokens twice or out of order',
      );
      for (const [token, fate] of fates) {
        const place = tokens.indexOf(token) + 1;
        if (fate.kind === 'not-handled') assert.equal(place, 0, `${token} was handled after all`);
        if (fate.kind !== 'done' || place === fate.reply) continue;
        assert.ok(rollback, `${token} was lost, and no rollback is reported`);
      }
    },
  };
}
