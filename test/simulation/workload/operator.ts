/** An operator who changes policies at random while the faults rage. No change may break a promise. */
import { DarxError, PassiveReplicationStrategy, type RemoteTask, type UntypedTask } from 'darx';
import { isKeyed, reach } from './casting.js';
import type { Stage } from './stage.js';

/** The ways in which a request may be refused, or cut short. */
const REFUSALS = [
  'UNAVAILABLE',
  'TIMEOUT',
  'CONFLICT',
  'INVALID_ARGUMENT',
  'ABORTED',
  'UNKNOWN_SERVER',
  // Suspending and resuming are messages, whose sender a small reply cache may forget.
  'SENDER_EXPIRED',
];

export async function request(change: Promise<unknown>): Promise<boolean> {
  try {
    await change;
    return true;
  } catch (error) {
    if (error instanceof DarxError && REFUSALS.includes(error.code)) return false;
    throw error;
  }
}

async function insist({ cluster }: Stage, change: () => Promise<unknown>): Promise<void> {
  while (!(await request(change()))) await cluster.sleep(200);
}

/** A start is cut short by a disk that chaos has broken, and `heal` then makes up for it. */
export async function despiteDisk(start: Promise<unknown>): Promise<void> {
  await start.catch((error: unknown) => {
    if (!(error instanceof DarxError && error.code === 'STORAGE_FAILED')) throw error;
  });
}

/** Adds servers, moves them to other ports, and drains them for a while. */
export function reshape(stage: Stage): void {
  const { cluster, dice } = stage;
  // The first keeps its port, or clients that were cut off might never find the cluster again.
  const server = () => dice.pick(cluster.servers.slice(1));
  const drain = async (id: string): Promise<void> => {
    const abort = new AbortController();
    cluster.clock.after(dice.span(100, 3000), () => abort.abort());
    await request(cluster.client.drain(id, { signal: abort.signal }));
    await insist(stage, () => cluster.client.undrain(id));
  };
  stage.repeat(2500, () => {
    if (dice.chance(0.5)) return drain(server());
    const grows = cluster.servers.length < 6 && dice.chance(0.4);
    return despiteDisk(grows ? cluster.addServer() : cluster.restart(server(), { newPort: true }));
  });
}

export function operate(stage: Stage, agents: string[]): void {
  const { cluster, dice, lossy } = stage;
  const server = () => dice.pick(cluster.servers);
  const strategy = () => stage.anyStrategy();
  // One periodic backup among others costs no promise: it is never promoted.
  const periodic = () => new PassiveReplicationStrategy({ updateEveryMs: dice.span(50, 1000) });
  const harmless: ((task: RemoteTask) => Promise<unknown>)[] = [
    (task) => task.setLeaderAt(server()),
    (task) => task.setLeaderAt(server()),
    (task) => task.replicateTo(server()),
    (task) => task.switchReplicationStrategy(strategy()),
  ];
  const suspend = async (task: RemoteTask): Promise<void> => {
    await insist(stage, () => task.suspend());
    await cluster.sleep(dice.span(10, 1000));
    await insist(stage, () => task.resume());
  };
  // These can leave a group with no copy to spare just as chaos destroys one.
  const thinning: typeof harmless = [
    (task) => task.replicateTo(server(), strategy()),
    (task) => task.switchReplicationStrategy(strategy(), server()),
    (task) => task.replicateTo(server(), periodic()),
    (task) => task.switchReplicationStrategy(periodic(), server()),
    (task) => task.killReplicantAt(server()),
    (task) => task.setReplicas(dice.between(1, cluster.servers.length)),
  ];
  const changes = lossy ? harmless : [...harmless, ...thinning];
  // Most changes go to one agent, so that they meet each other.
  const favourite = dice.pick(agents);
  const promotions = dice.pick([0, 0.2, 0.8]);
  const started = new Set<string>();
  for (let operators = dice.between(1, 3); operators > 0; operators--) {
    stage.repeat(dice.span(100, 1500), async () => {
      const name = dice.chance(0.6) ? favourite : dice.pick(agents);
      const task = reach<UntypedTask>(cluster.client, name);
      if (dice.chance(0.15)) return suspend(task);
      if (isKeyed(name) && !started.has(name)) await insist(stage, () => task.readState());
      started.add(name);
      // A change to a keyed agent promotes it, so most go to its shard.
      if (!dice.chance(promotions))
        return request(dice.pick(changes)(cluster.client.findTask(stage.homeOf(name))));
      return request(dice.chance(0.2) ? task.setCriticality(0.5) : dice.pick(changes)(task));
    });
  }
}
