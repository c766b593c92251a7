/** Answers that wait for a commit, which proves that the leader who gives them still leads. */
import { Op } from '../agent/entry.js';
import { DarxError } from '../base/errors.js';
import type { Dependant } from '../replication/dependants.js';
import type { Leader } from '../replication/leader.js';

export function moved(): DarxError {
  return new DarxError('UNAVAILABLE', 'This server does not lead the agent.');
}

/** Gives what has just been read of the agent, once that is committed and known not to be stale. */
export function confirmed<T>(leader: Leader, value: T): Promise<T> {
  return new Promise((resolve, reject) => {
    const release = depend(leader, reject, { stopped: () => reject(moved()) });
    if (release) leader.confirm(() => resolve(release(value)));
  });
}

/**
 * Resolves with what `onStart` threw, or with null once it has committed. A failed start is answered
 * only once the view is gone, so that the name is free again.
 */
export function started(leader: Leader): Promise<Uint8Array | null> {
  const { ledger, name } = leader.agent;
  return new Promise((resolve, reject) => {
    const committed = (): void => {
      if (ledger.phase === 'running') leader.afterCommit(() => resolve(release!(null)));
    };
    const stopped = (): void => {
      if (ledger.startError && leader.reconfiguration.ending) resolve(ledger.startError);
      else reject(new DarxError('UNAVAILABLE', `The leader of agent "${name}" has changed.`));
    };
    const release = depend(leader, reject, { committed, stopped });
    if (!release) return;
    // Without a fresh commit, a deposed leader would vouch for an agent that has since ended.
    if (ledger.phase === 'running') leader.append([Op.Barrier]);
    committed();
  });
}

/** Rejects once the group cannot commit. Unless that is now, returns the way to stop depending on it. */
function depend(leader: Leader, reject: (error: DarxError) => void, dependant: Dependant) {
  const release = <T>(result: T): T => {
    leader.dependants.delete(dependant);
    return result;
  };
  dependant.blocked = (reason) => reject(release(new DarxError('UNAVAILABLE', reason)));
  if (leader.blocked) return void dependant.blocked(leader.blocked);
  leader.dependants.add(dependant);
  return release;
}
