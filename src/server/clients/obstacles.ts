/**
 * Keeps a client's request from waiting in silence. A server knows whether work goes on, and a
 * client does not, so it is the server that gives up and says why. The client then asks again, of
 * this server or another, for as long as its patience lasts.
 */
import type { Timer } from '../../base/clock.js';
import { DarxError } from '../../base/errors.js';
import type { Scope } from '../../base/scope.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { Locator } from '../names/locator.js';
import type { DiskMonitor } from '../placement/disk-monitor.js';

/** How often a request that waits is looked into. */
export const LOOK_MS = 5000;

/** Why the work does not go on, or nothing if it does. */
type Obstacle = string | undefined;

/** Settles as `work` does, or with UNAVAILABLE once `look` finds an obstacle. The work is not stopped. */
export function unlessStuck<T>(
  scope: Scope,
  work: Promise<T>,
  look: () => Obstacle | Promise<Obstacle>,
  everyMs = LOOK_MS,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let timer: Timer | undefined;
    const check = async (): Promise<void> => {
      const obstacle = await look();
      if (obstacle !== undefined) reject(new DarxError('UNAVAILABLE', obstacle));
      else if (timer) timer = scope.after(everyMs, () => void check());
    };
    timer = scope.after(everyMs, () => void check());
    void work.then(resolve, reject).finally(() => {
      timer?.cancel();
      timer = undefined;
    });
  });
}

export function diskObstacle({ id, disk }: { id: string; disk: DiskMonitor }): Obstacle {
  return disk.hung ? `Server ${id} waits for its disk.` : undefined;
}

/** What keeps a change of policy from reaching the view. A replicant that catches up is progress. */
export async function changeObstacle(
  { locator }: { locator: Locator },
  leader: Leader,
): Promise<Obstacle> {
  const { name } = leader.replicant;
  const behind = [...leader.tracker.feeds.values()].filter((feed) => !feed.caughtUp);
  const moving = behind.filter((feed) => !feed.lagging).map(({ state }) => state);
  if (moving.includes('transferring')) return undefined;
  const waits = (what: string): string => `The change to agent "${name}" waits for ${what}.`;
  if (!(await locator.inTouch(name))) return waits('the name service');
  if (leader.blocked) return leader.blocked;
  if (moving.includes('streaming')) return undefined;
  return waits(behind.map(({ server }) => server).join(', ') || 'its turn, or for a server');
}
