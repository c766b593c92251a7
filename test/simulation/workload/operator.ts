/** An operator who changes policies at random while the faults rage. No change may break a promise. */
import { DarxError, type RemoteTask } from 'darx';
import type { Stage } from './stage.js';

/** The ways in which a request may be refused, or cut short. */
const REFUSALS = ['UNAVAILABLE', 'TIMEOUT', 'CONFLICT', 'INVALID_ARGUMENT', 'ABORTED'];

async function request(change: Promise<unknown>): Promise<boolean> {
  try {
    await change;
    return true;
  } catch (error) {
    if (error instanceof DarxError && REFUSALS.includes(error.code)) return false;
    throw error;
  }
}

export function operate(stage: Stage, agents: string[]): void {
  const { cluster, dice, lossy } = stage;
  const server = () => dice.pick(cluster.servers);
  const strategy = () => dice.pick(['passive', 'active', 'quorum'] as const);
  const insist = async (change: () => Promise<unknown>): Promise<void> => {
    while (!(await request(change()))) await cluster.sleep(200);
  };
  const harmless: ((task: RemoteTask) => Promise<unknown>)[] = [
    (task) => task.setLeaderAt(server()),
    (task) => task.setLeaderAt(server()),
    (task) => task.replicateTo(server()),
    (task) => task.switchReplicationStrategy(strategy()),
    async (task) => {
      await insist(() => task.suspend());
      await cluster.sleep(dice.span(10, 1000));
      await insist(() => task.resume());
    },
  ];
  // These can leave a group with no copy to spare just as chaos destroys one.
  const thinning: typeof harmless = [
    (task) => task.replicateTo(server(), strategy()),
    (task) => task.switchReplicationStrategy(strategy(), server()),
    (task) => task.killReplicantAt(server()),
    (task) => task.setReplicas(dice.between(1, cluster.servers.length)),
  ];
  const changes = lossy ? harmless : [...harmless, ...thinning];
  // Most changes go to one agent, so that they meet each other.
  const favourite = dice.pick(agents);
  for (let operators = dice.between(1, 3); operators > 0; operators--) {
    stage.repeat(dice.span(200, 2000), () => {
      const task = cluster.client.findTask(dice.chance(0.6) ? favourite : dice.pick(agents));
      return request(dice.pick(changes)(task));
    });
  }
}
