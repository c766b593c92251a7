import {
  instantiate,
  type StrategyClass,
  type StrategySpec,
} from '../../agent/api/strategy-spec.js';
import { invariant, messageOf } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { ActiveReplicationStrategy } from './active-strategy.js';
import { PassiveReplicationStrategy } from './passive-strategy.js';
import { QuorumReplicationStrategy } from './quorum-strategy.js';
import type { DarxMessage, ReplicantInfo, TaskShellHandle } from './replicant-info.js';
import { heldBy, type Remedy, type ReplicationStrategy } from './strategy.js';
import { isPeriodic, memberAt, revised, sameStrategy, strategyAt } from '../view/view.js';
import type { Member, View } from '../view/view.js';

/** @internal Makes the handle for a member, or for a joiner, which has none. */
export type HandleMaker = (info: ReplicantInfo, member: Member | undefined) => TaskShellHandle;

/** @internal The server that a policy is made on. */
export interface PolicyOwner {
  readonly id: string;
  /** The users' subclasses that it has, by name. */
  readonly strategies: ReadonlyMap<string, StrategyClass>;
}

const BUILT_INS = {
  passive: PassiveReplicationStrategy,
  active: ActiveReplicationStrategy,
  quorum: QuorumReplicationStrategy,
};

function unconnected(info: ReplicantInfo, acknowledged = -1): TaskShellHandle {
  return { info, acknowledged, reachable: acknowledged > 0, deliver() {}, close() {} };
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
  /** @internal What a user's strategy last threw. Nothing commits while its rule does. */
  failure: string | undefined;
  /** Whether a strategy could not be set up, so that its rule is missing. */
  private incomplete = false;
  private readonly voters: TaskShellHandle[] = [];
  private readonly own: TaskShellHandle;
  /** @internal */
  private readonly specs: [StrategySpec, ReplicationStrategy][] = [];
  /** @internal */
  private readonly view: View;
  /** @internal */
  private readonly owner: PolicyOwner;
  /** @internal */
  private readonly clock: Clock;

  /** @internal */
  constructor(
    view: View,
    owner: PolicyOwner,
    clock: Clock,
    handle: HandleMaker = (info) => unconnected(info),
    joiners: string[] = [],
  ) {
    const infoOf = (server: string, member?: Member): ReplicantInfo => ({
      agent: view.name,
      server,
      number: member?.number ?? 0,
      role: !member ? 'joiner' : server === view.leader ? 'leader' : 'backup',
      ...(member?.zone !== undefined && { zone: member.zone }),
    });
    const handles = view.members.map((member) => handle(infoOf(member.server, member), member));
    this.view = view;
    this.owner = owner;
    this.clock = clock;
    this.replicants = handles.map(({ info }) => info);
    this.own =
      handles.find(({ info }) => info.server === owner.id) ?? unconnected(infoOf(owner.id));
    view.members.forEach((member, i) => {
      this.enrol(member.strategy, handles[i]!);
      if (!isPeriodic(member.strategy)) this.voters.push(handles[i]!);
    });
    for (const server of joiners) {
      this.enrol(strategyAt(view.goal, server, view.leader), handle(infoOf(server), undefined));
    }
    this.strategies = this.specs
      .map(([, strategy]) => strategy)
      .sort((a, b) => this.guarded(() => b.compareTo(a)) ?? 0);
  }

  get leader(): ReplicantInfo | undefined {
    return this.replicants.find(({ role }) => role === 'leader');
  }

  /** The strategy that serves the member on a server. */
  strategyAt(server: string): ReplicationStrategy | undefined {
    const member = memberAt(this.view, server);
    return member && this.strategyFor(member.strategy);
  }

  /** The last entry that meets every rule. On a backup, which is not told, it is -1. */
  safeIndex(): number {
    const { minInSync } = this.view.goal;
    let safe = this.incomplete ? -1 : this.own.acknowledged;
    try {
      for (const strategy of this.strategies)
        safe = Math.min(safe, strategy.safeIndex(this.voters));
      if (Number.isNaN(safe)) throw new TypeError('safeIndex must return a number');
    } catch (error) {
      this.failure = messageOf(error);
      return -1;
    }
    return minInSync === 1 ? safe : Math.min(safe, heldBy(minInSync, this.voters));
  }

  /** Whether these members, once fenced, are sure to hold every committed entry between them. */
  canRecoverFrom(servers: readonly string[]): boolean {
    const { members } = this.view;
    const voters = members.filter(({ strategy }) => !isPeriodic(strategy));
    const fenced = voters.filter(({ server }) => servers.includes(server));
    const specs = fenced.map(({ strategy }) => strategy);
    const enough = this.specs.some(
      ([spec, strategy]) =>
        // A strategy that is here only for a joiner has had no say in any commit.
        members.some((member) => sameStrategy(member.strategy, spec)) &&
        this.guarded(() => strategy.canRecoverFrom(specs, voters.length)),
    );
    if (!enough || !members.some(({ strategy }) => strategy.subclass)) return enough;
    return voters.every(({ server }) => servers.includes(server) || this.needs(servers, server));
  }

  /** @internal */
  remedyFor(server: string): Remedy {
    const info = this.replicants.find((one) => one.server === server);
    invariant(info, 'a remedy is sought only for a member');
    return this.guarded(() => this.strategyAt(server)?.handleUnreachableReplicant(info)) ?? 'drop';
  }

  /** @internal */
  deliver(message: DarxMessage): void {
    try {
      for (const strategy of this.strategies) strategy.deliverAsyncMessage(message);
    } catch (error) {
      this.failure = messageOf(error);
    }
  }

  /** @internal */
  each(action: 'progress' | 'suspend' | 'resume' | 'stop' | 'terminate'): void {
    for (const strategy of this.strategies) this.guarded(() => strategy[action]());
  }

  /**
   * Whether `leader` could commit nothing without one of `servers`. This derives the takeover rule
   * from the commit rule, so a user who changes the one cannot lose data by forgetting the other.
   */
  private needs(servers: readonly string[], leader: string): boolean {
    const { view, owner, clock } = this;
    const supposed = new ReplicationPolicy(
      revised(view, { leader }),
      { id: leader, strategies: owner.strategies },
      clock,
      (info) => unconnected(info, servers.includes(info.server) ? 0 : 1),
    );
    return supposed.safeIndex() < 1 && supposed.failure === undefined;
  }

  /** @internal */
  private strategyFor(spec: StrategySpec): ReplicationStrategy | undefined {
    return this.specs.find(([other]) => sameStrategy(other, spec))?.[1];
  }

  /** @internal A server without a subclass never leads, and describes the group by the built-in kind. */
  private enrol(spec: StrategySpec, handle: TaskShellHandle): void {
    this.guarded(() => {
      let strategy = this.strategyFor(spec);
      if (!strategy) {
        const Class = this.owner.strategies.get(spec.subclass ?? '') ?? BUILT_INS[spec.type];
        strategy = instantiate(Class, spec) as ReplicationStrategy;
        strategy.attach(this.own.info, this.leader, this.view.lastNumber, this.clock);
        this.specs.push([spec, strategy]);
      }
      if (handle !== this.own) strategy.registerReplicant(handle);
    }, true);
  }

  /** A throw in a user's strategy must not end the server, and then every successor. */
  private guarded<T>(work: () => T, vital = false): T | undefined {
    try {
      return work();
    } catch (error) {
      this.failure = messageOf(error);
      this.incomplete ||= vital;
      return undefined;
    }
  }
}
