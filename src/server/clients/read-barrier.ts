/** Answers that wait for a commit, which proves that the leader who gives them still leads. */
import { Op } from '../../agent/ledger/entry.js';
import type { Timer } from '../../base/clock.js';
import { invariant } from '../../base/assert.js';
import { AgentRunner } from '../../replication/runner/agent-runner.js';
import { DarxError } from '../../base/errors.js';
import type { LeaderListener } from '../../replication/leader/leader-listeners.js';
import type { Leader } from '../../replication/leader/leader.js';

/** A leader that commits nothing for this long sends those who wait for it elsewhere. */
const STALL_MS = 10_000;

export function moved(): DarxError {
  return new DarxError(
    'UNAVAILABLE',
    'It waits for a leader, since the last one does not lead any more.',
  );
}

/** Gives what has just been read of the agent, once that is committed and known not to be stale. */
export function confirmed<T>(leader: Leader, value: T): Promise<T> {
  return committing(leader, (done) => leader.confirm(() => done(value)));
}

/** Waits for `begin` to call back after a commit. Rejects with the reason if none comes. */
export function committing<T>(
  leader: Leader,
  begin: (done: (value: T) => void) => void,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const release = depend(leader, reject, { stopped: () => reject(moved()) });
    if (release) begin((value) => resolve(release(value)));
  });
}

/**
 * Resolves with what `onStart` threw, or with null once it has committed. A failed start is answered
 * only once the view is gone, so that the name is free again.
 */
export function started(leader: Leader): Promise<Uint8Array | null> {
  invariant(
    leader.runner instanceof AgentRunner,
    'an agent that is started by name has its own group',
  );
  const { ledger, name } = leader.runner.agent;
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
function depend(leader: Leader, reject: (error: DarxError) => void, listener: LeaderListener) {
  let timer: Timer | undefined;
  const release = <T>(result: T): T => {
    timer?.cancel();
    leader.listeners.delete(listener);
    return result;
  };
  const blocked = (reason: string): void => reject(release(new DarxError('UNAVAILABLE', reason)));
  listener.blocked = blocked;
  if (leader.blocked) {
    blocked(leader.blocked);
    return undefined;
  }
  leader.listeners.add(listener);
  const look = (before: number): void => {
    timer = leader.scope.after(STALL_MS, () => {
      const { oldest } = leader.uncommitted;
      const young = !oldest || leader.scope.monotonic() - oldest.since < STALL_MS / 2;
      if (young || leader.committed > before) return look(leader.committed);
      const what = leader.synced < oldest.index ? 'its disk' : 'its backups';
      blocked(`The leader of agent "${leader.replicant.name}" waits for ${what}.`);
    });
  };
  look(leader.committed);
  return release;
}
