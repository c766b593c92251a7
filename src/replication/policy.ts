import type { StrategySpec } from '../agent/start-options.js';
import type { Clock } from '../base/clock.js';
import { ActiveReplicationStrategy } from './active-strategy.js';
import { PassiveReplicationStrategy } from './passive-strategy.js';
import { QuorumReplicationStrategy } from './quorum-strategy.js';
import type { DarxMessage, ReplicantInfo, TaskShellHandle } from './replicant-info.js';
import { heldBy, type Remedy, type ReplicationStrategy } from './strategy.js';
import { isPeriodic, sameStrategy, strategyAt, type Member, type View } from './view.js';

/** @internal Makes the handle for a member, or for a joiner, which has none. */
export type HandleMaker = (info: ReplicantInfo, member: Member | undefined) => TaskShellHandle;

const unconnected: HandleMaker = (info) => ({
  info,
  acknowledged: -1,
  reachable: false,
  deliver() {},
  close() {},
});

function create({ type, updateEveryMs }: StrategySpec): ReplicationStrategy {
  if (type === 'passive') return new PassiveReplicationStrategy({ updateEveryMs });
  return type === 'active' ? new ActiveReplicationStrategy() : new QuorumReplicationStrategy();
}

/**
 * A group as one of its replicants knows it: the strategies in use, each with its replicants.
 * An entry commits once the leader holds it and every strategy's rule is met.
 */
export class ReplicationPolicy {
  /** The most pessimistic first. */
  readonly strategies: readonly ReplicationStrategy[];
  /** Every member, the leader included. */
  readonly replicants: readonly ReplicantInfo[];
  private readonly voters: TaskShellHandle[] = [];
  private readonly own: TaskShellHandle;
  /** @internal */
  private readonly view: View;

  /** @internal */
  constructor(
    view: View,
    self: string,
    clock: Clock,
    handle = unconnected,
    joiners: string[] = [],
  ) {
    const infoOf = (server: string, member?: Member): ReplicantInfo => ({
      agent: view.name,
      server,
      number: member?.number ?? 0,
      role: !member ? 'joiner' : server === view.leader ? 'leader' : 'backup',
    });
    const handles = view.members.map((member) => handle(infoOf(member.server, member), member));
    this.view = view;
    this.replicants = handles.map(({ info }) => info);
    this.own =
      handles.find(({ info }) => info.server === self) ?? unconnected(infoOf(self), undefined);
    const strategies: ReplicationStrategy[] = [];
    const strategyFor = (spec: StrategySpec): ReplicationStrategy => {
      let strategy = strategies.find((other) => sameStrategy(other, spec));
      if (!strategy) {
        strategies.push((strategy = create(spec)));
        strategy.attach(this.own.info, this.leader, view.lastNumber, clock);
      }
      return strategy;
    };
    view.members.forEach((member, i) => {
      const strategy = strategyFor(member.strategy);
      if (member.server !== self) strategy.registerReplicant(handles[i]!);
      if (!isPeriodic(member.strategy)) this.voters.push(handles[i]!);
    });
    for (const server of joiners) {
      strategyFor(strategyAt(view.goal, server, view.leader)).registerReplicant(
        handle(infoOf(server), undefined),
      );
    }
    this.strategies = strategies.sort((a, b) => b.compareTo(a));
  }

  get leader(): ReplicantInfo | undefined {
    return this.replicants.find(({ role }) => role === 'leader');
  }

  /** The strategy that serves the member on a server. */
  strategyAt(server: string): ReplicationStrategy | undefined {
    const member = this.view.members.find((one) => one.server === server);
    return member && this.strategies.find((one) => sameStrategy(one, member.strategy));
  }

  /** The last entry that meets every rule. On a backup, which is not told, it is -1. */
  safeIndex(): number {
    const { minInSync } = this.view.goal;
    let safe = this.own.acknowledged;
    for (const strategy of this.strategies) safe = Math.min(safe, strategy.safeIndex(this.voters));
    if (minInSync === 1) return safe;
    return Math.min(safe, heldBy(Math.min(minInSync, this.voters.length), this.voters));
  }

  /** Whether these members, once fenced, are sure to hold every committed entry between them. */
  canRecoverFrom(servers: readonly string[]): boolean {
    const fenced = this.view.members
      .filter(({ server, strategy }) => servers.includes(server) && !isPeriodic(strategy))
      .map(({ strategy }) => strategy);
    return this.strategies.some(
      (strategy) =>
        // A strategy that is here only for a joiner has had no say in any commit.
        this.view.members.some((member) => sameStrategy(member.strategy, strategy)) &&
        strategy.canRecoverFrom(fenced, this.voters.length),
    );
  }

  /** @internal */
  remedyFor(server: string): Remedy {
    const info = this.replicants.find((one) => one.server === server)!;
    return this.strategyAt(server)!.handleUnreachableReplicant(info);
  }

  /** @internal */
  deliver(message: DarxMessage): void {
    for (const strategy of this.strategies) strategy.deliverAsyncMessage(message);
  }

  /** @internal */
  each(action: 'progress' | 'suspend' | 'resume' | 'stop' | 'terminate'): void {
    for (const strategy of this.strategies) strategy[action]();
  }
}
