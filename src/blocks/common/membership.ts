import type { DarxClient, RemoteTask, TaskClass, Timer } from '../../api.js';
import { checkName, checkOptions } from './checks.js';
import { checkFailureTimeout, type GroupAgent, type Receipt } from './group-agent.js';
import { BEATS_PER_TIMEOUT, BLOCK_LIMITS } from './limits.js';
import { reporter, type Report } from './listeners.js';
import type { BlockOptions } from './options.js';
import type { Address } from './view.js';

const BLOCK_OPTIONS = [
  'memberName',
  'failureTimeoutMs',
  'onError',
  'replicas',
  'minInSync',
  'strategy',
];

/** A block's running agent, and what a member needs to join it. */
export interface Group<Agent = unknown> {
  darx: DarxClient;
  task: RemoteTask<Agent>;
  name: string;
  /** For messages: `tree "config"`. */
  label: string;
  memberName: string;
  failureTimeoutMs: number;
  report: Report;
}

export async function openGroup<Agent extends GroupAgent<unknown>>(
  darx: DarxClient,
  Class: TaskClass<Agent>,
  name: string,
  options: BlockOptions,
  moreOptions: string[] = [],
): Promise<Group<Agent>> {
  const kind = Class.type!.replace('darx.', '');
  checkName(name, kind);
  checkOptions(options, [...BLOCK_OPTIONS, ...moreOptions]);
  const { memberName = 'member', failureTimeoutMs = BLOCK_LIMITS.failureTimeoutMs } = options;
  checkName(memberName, 'member');
  checkFailureTimeout(failureTimeoutMs);
  const { replicas, minInSync, strategy, onError } = options;
  const task = await darx.startTask(Class, `${Class.type}.${name}`, {
    replicas,
    minInSync,
    strategy,
  });
  const label = `${kind} "${name}"`;
  const report = reporter(label, onError);
  return { darx, task, name, label, memberName, failureTimeoutMs, report };
}

/** One stay in a group, under one address. */
export class Membership {
  readonly address: Address;
  active = true;
  private readonly task: RemoteTask<GroupAgent>;
  private joined = false;
  private timer: Timer | undefined;

  constructor(
    private readonly group: Group,
    private readonly onExcluded: () => void,
  ) {
    this.address = `${group.memberName}#${group.darx.uuid().slice(-8)}`;
    this.task = group.task as RemoteTask<GroupAgent>;
  }

  /** Calls that are made after this one reach the agent after the join. */
  async join(
    call = (address: Address, timeoutMs: number) => this.task.call.join(address, timeoutMs),
  ): Promise<Receipt> {
    this.planBeat();
    const receipt = await call(this.address, this.group.failureTimeoutMs);
    this.joined = true;
    return receipt;
  }

  /** Sends a heartbeat, and resolves with the latest serial of the agent. */
  async latest(options: { timeoutMs?: number } = {}): Promise<number> {
    const { member, serial } = await this.task.with(options).call.heartbeat(this.address);
    if (!member && this.joined && this.active) this.onExcluded();
    return serial;
  }

  end(): void {
    this.active = false;
    this.timer?.cancel();
  }

  /** Never rejects: a member whose goodbye is lost is excluded for its silence. */
  async leave(): Promise<void> {
    this.end();
    const timeoutMs = BLOCK_LIMITS.leaveMs;
    await this.task
      .with({ timeoutMs })
      .call.leave(this.address)
      .catch(() => {});
  }

  /** Beats do not wait for each other, since an agent that cannot commit still counts silence. */
  private planBeat(): void {
    const { darx, failureTimeoutMs } = this.group;
    this.timer = darx.clock.after(failureTimeoutMs / BEATS_PER_TIMEOUT, () => {
      this.planBeat();
      // The next beat is the retry, and the subscription reports an agent that is gone.
      this.latest({ timeoutMs: failureTimeoutMs }).catch(() => {});
    });
  }
}
