/** A leader replicates entries. Its runner makes them, by running one agent or a shard's many. */
import type { Agent } from '../../agent/agent.js';
import type { ReplicantRole } from '../../agent/api/task-shell.js';
import type { Executor, Hold } from '../../agent/executor/executor.js';
import type { LeaderServices, ReplicatedLog } from '../../agent/executor/leader-services.js';
import type { LogEntry, LogReplay } from '../../agent/state-machine.js';
import type { Clock } from '../../base/clock.js';
import type { GroupServices } from '../group-services.js';
import type { LeaderListeners } from '../leader/leader-listeners.js';
import { confirmRead, type ReadLeader } from '../leader/read-index.js';
import type { Replicant } from '../replicant/replicant.js';
import type { Tail } from '../replicant/tail.js';
import type { Goal } from '../view/view.js';

/** What a runner needs of its leader. */
export interface GroupLog extends ReplicatedLog {
  readonly epoch: number;
  readonly scope: Clock;
  readonly replicant: Replicant;
  readonly listeners: LeaderListeners;
  readonly tracker: ReadLeader['tracker'];
  readonly reconfiguration: { readonly goal: Goal; aimAt(goal: Goal): void; dissolve(): void };
  readonly committed: number;
  readonly stopped: boolean;
  append(entry: LogEntry, bytes?: number, replay?: LogReplay): void;
  confirm(callback: () => void): void;
  seal(): void;
}

export interface Runner {
  /** Whether a turn is running. */
  readonly busy: boolean;
  readonly held: boolean;
  /** Whether an agent does work outside darx, which a deposed leader must stop. */
  readonly worksOutside: boolean;
  /** Called once the epoch's first entry is committed. */
  start(): void;
  /** Starts no such turn until `release`. */
  hold(turns: Hold): void;
  release(): void;
  interruptEffects(): void;
  notify(role: ReplicantRole): void;
  /** A backup did not replay a turn. Returns whether that handler goes as changes from now on. */
  stopReplaying(method: string, diverged: boolean): boolean;
  stop(): void;
}

/** An agent in memory on its leader, named or keyed. This is what clients' requests reach. */
export interface Activation {
  /** Tells this incarnation of the agent from any other of the same name. */
  readonly gid: string;
  readonly agent: Agent;
  readonly executor: Executor;
  readonly listeners: LeaderListeners;
  /** The agent's latest entries, and the last of them that is committed, by the agent's own count. */
  readonly tail: Tail;
  readonly committed: number;
  readonly stopped: boolean;
}

export function leaderServicesFor(
  services: GroupServices,
  { name, ledger }: Agent,
  gid: string,
  log: ReplicatedLog,
  { leader, suspects, ended }: { leader: GroupLog } & Pick<LeaderServices, 'suspects' | 'ended'>,
): LeaderServices {
  return {
    gid,
    sender: services.senderFor(gid, ledger, log),
    pacer: services.pacer,
    counters: services.counters,
    suspects,
    beginGrace: () => services.beginGrace(),
    stuckUntil: () => services.peers.stuckUntil,
    at: (point) => services.testHooks?.at?.(point, name),
    deadLetter: (text) => services.note('dead-letter', name, text),
    confirmRead: (callback) => confirmRead(services, leader, callback),
    outdatedServer: () => services.views.continuity.outdatedServer,
    // A shard's backups need not build its agents.
    backupWithoutRoom: (bytes) =>
      leader.tracker.view.range
        ? undefined
        : services.placement.memberWithoutRoom(leader.tracker.view, bytes),
    ended,
  };
}
