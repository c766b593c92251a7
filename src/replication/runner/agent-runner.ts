import type { Agent } from '../../agent/agent.js';
import type { ReplicantRole } from '../../agent/api/task-shell.js';
import { Executor } from '../../agent/executor/executor.js';
import type { Timer } from '../../base/clock.js';
import type { GroupServices } from '../group-services.js';
import type { LeaderListeners } from '../leader/leader-listeners.js';
import type { Tail } from '../replicant/tail.js';
import { leaderServicesFor, type Activation, type GroupLog, type Runner } from './runner.js';

/** Jobs go with their group. So the group of an agent that has ended stays for this long, for their readers. */
const LAST_READS_MS = 2000;

/** Runs an agent that has a group of its own. The group's log is the agent's, and it never sleeps. */
export class AgentRunner implements Runner, Activation {
  readonly gid: string;
  readonly executor: Executor;
  readonly listeners: LeaderListeners;

  /** `planned` says that the last leader, if any, left in good order. */
  constructor(
    services: GroupServices,
    private readonly leader: GroupLog,
    readonly agent: Agent,
    planned: boolean,
  ) {
    this.gid = agent.ledger.life ?? leader.replicant.gid;
    this.listeners = leader.listeners;
    let bequest: Promise<void> | undefined;
    const dissolve = (): void =>
      leader.afterCommit(() => {
        if (agent.ledger.life === null) return leader.reconfiguration.dissolve();
        // Otherwise its shard could take a retry for the first message of a new life. One that is lost cannot.
        bequest ??= services.ownGroups
          .bequeath(agent, () => !leader.stopped)
          .catch(() => {})
          .then(() => leader.afterCommit(() => leader.reconfiguration.dissolve()));
      });
    let farewell: Timer | undefined;
    const ended = (): void => {
      if (this.executor.intake.expectsReads)
        farewell ??= leader.scope.after(LAST_READS_MS, dissolve);
      else dissolve();
    };
    const own = leaderServicesFor(services, agent, this.gid, leader, {
      leader,
      suspects: undefined,
      ended,
    });
    this.executor = new Executor(agent, leader, own, planned);
  }

  get tail(): Tail {
    return this.leader.replicant.tail;
  }

  get committed(): number {
    return this.leader.committed;
  }

  get stopped(): boolean {
    return this.leader.stopped;
  }

  get busy(): boolean {
    return this.executor.busy;
  }

  get held(): boolean {
    return this.executor.held;
  }

  get worksOutside(): boolean {
    return this.busy || (this.agent.type?.hooks.has('onRoleChange') ?? false);
  }

  start(): void {
    this.executor.pump();
  }

  hold(): void {
    this.executor.hold('all');
  }

  release(): void {
    this.executor.release();
  }

  interruptEffects(): void {
    this.executor.interruptEffects();
  }

  notify(role: ReplicantRole): void {
    this.agent.notify(role);
  }

  stopReplaying(method: string, diverged: boolean): boolean {
    return diverged && this.executor.outcomes.stopReplaying(method);
  }

  stop(): void {
    this.executor.stop();
  }
}
