/** New code reaches the servers one by one, in the midst of faults. State is migrated once. */
import assert from 'node:assert/strict';
import type { TaskClass } from 'darx';
import { reach } from './casting.js';
import { Journal } from './journal.js';
import { despiteDisk } from './operator.js';
import type { Scene, Stage } from './stage.js';
import { STRATEGIES } from './strategies.js';

type Migrated = Journal['state'] & { migrations?: number };

class NewJournal extends Journal {
  static override type = 'Journal';
  static override version = 2;

  override migrate(old: Migrated): Migrated {
    return { ...old, migrations: (old.migrations ?? 0) + 1 };
  }
}

export function upgrade(stage: Stage, old: TaskClass[], journal: string): Scene {
  const { cluster, dice } = stage;
  const agents = old.map((type) => (type === Journal ? NewJournal : type));
  const rollOut = async (): Promise<void> => {
    // A keyed agent that the new code starts has nothing to migrate.
    await stage.insist(() => reach(cluster.client, journal).readState());
    for (const server of dice.shuffled(cluster.servers)) {
      await cluster.sleep(dice.span(100, 2000));
      await despiteDisk(cluster.restart(server, { agents: [...agents, ...STRATEGIES] }));
    }
  };
  stage.start(rollOut());
  return {
    agents: [],
    play() {},
    async verify() {
      const { migrations } = (await reach(cluster.client, journal).readState()) as Migrated;
      assert.equal(migrations, 1, `"${journal}" was migrated ${migrations} times`);
    },
  };
}
