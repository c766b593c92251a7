import { invariant } from '../../base/assert.js';
import type { Clock } from '../../base/clock.js';
import { Feed, type FeedOwner } from '../feed/feed.js';
import type { Replicant } from '../replicant/replicant.js';
import { ReplicationPolicy } from '../strategy/policy.js';
import type { DarxMessage, ReplicantInfo, TaskShellHandle } from '../strategy/replicant-info.js';
import type { GroupServices } from '../group-services.js';
import { isPeriodic, memberAt, revised, type Member, type View } from '../view/view.js';

/** What the tracker needs of its leader. */
interface TrackedLeader extends FeedOwner {
  readonly replicant: Replicant;
  readonly scope: Clock;
  /** The last entry on the leader's own disk. */
  readonly synced: number;
  readonly latest: DarxMessage | undefined;
}

const NO_FEEDS: readonly Feed[] = [];

/** A feed, as a strategy sees it. It counts for a member only if that very replicant answers. */
class FeedHandle implements TaskShellHandle {
  constructor(
    readonly info: ReplicantInfo,
    private readonly feed: Feed,
    private readonly rid: string | undefined,
  ) {}

  get acknowledged(): number {
    return this.feed.rid === this.rid ? this.feed.acked : -1;
  }

  get reachable(): boolean {
    return this.feed.rid === this.rid && this.feed.state === 'streaming';
  }

  deliver(message: DarxMessage, form: 'changes' | 'inputs'): void {
    this.feed.deliver(message.lastIndex, form);
  }

  close(): void {
    this.feed.close();
  }
}

class OwnHandle implements TaskShellHandle {
  readonly reachable = true;

  constructor(
    readonly info: ReplicantInfo,
    private readonly leader: TrackedLeader,
  ) {}

  get acknowledged(): number {
    return this.leader.synced;
  }

  deliver(): void {}

  close(): void {}
}

/** Whom a leader feeds and waits for: its view, the view that it has proposed, and joiners. */
export class ProgressTracker {
  readonly feeds = new Map<string, Feed>();
  policy!: ReplicationPolicy;
  proposal: { view: View; policy: ReplicationPolicy } | undefined;
  /** Servers that are fed and are not in the view. */
  joiners: string[] = [];
  /** Whether any strategy wants turns as inputs. */
  replayed = false;
  /** The view's members, and joiners under their future strategies. Only the former decide. */
  private joining: ReplicationPolicy | undefined;

  constructor(
    private readonly services: GroupServices,
    private readonly leader: TrackedLeader,
    public view: View,
  ) {
    this.arrange(view, undefined, []);
  }

  /** Whether the leader is the only member in sync, of a group that wants more. */
  get alone(): boolean {
    const { goal, members } = this.view;
    return goal.replicas > 1 && members.filter((member) => this.isInSync(member)).length < 2;
  }

  /** Makes new strategies for a view, the proposed one and the joiners, and opens or closes feeds to fit. */
  arrange(view: View, proposed: View | undefined, joiners: string[]): void {
    invariant(view.leader === this.services.id, 'a leader follows only views that name it');
    this.each('stop');
    this.view = view;
    this.joiners = joiners;
    this.policy = this.policyOf(view);
    this.proposal = proposed && { view: proposed, policy: this.policyOf(proposed) };
    const own = view.members.filter(({ server }) => server === this.services.id);
    this.joining =
      joiners.length > 0 ? this.policyOf(revised(view, { members: own }), joiners) : undefined;
    const policies = [this.policy, this.proposal?.policy, this.joining];
    this.replayed = policies.some((policy) =>
      policy?.strategies.some(
        ({ type, replicants }) => type !== 'passive' && replicants.length > 0,
      ),
    );
    for (const [server, feed] of this.feeds) {
      if (memberAt(view, server) || joiners.includes(server)) continue;
      if (proposed && memberAt(proposed, server)) continue;
      feed.close();
      this.feeds.delete(server);
    }
    if (this.leader.replicant.whole.ledger.suspended) this.each('suspend');
    const { latest } = this.leader;
    if (latest) this.deliver(latest);
  }

  deliver(message: DarxMessage): void {
    this.policy.deliver(message);
    this.proposal?.policy.deliver(message);
    this.joining?.deliver(message);
  }

  each(action: Parameters<ReplicationPolicy['each']>[0]): void {
    this.policy?.each(action);
    this.proposal?.policy.each(action);
    this.joining?.each(action);
  }

  /** While a swap's outcome is unknown either view may be the one, so both rules must be met. */
  safeIndex(): number {
    const safe = this.policy.safeIndex();
    return this.proposal ? Math.min(safe, this.proposal.policy.safeIndex()) : safe;
  }

  /** The feeds that send a snapshot or what followed it, and that get ahead. */
  transfers(): readonly Feed[] {
    let feeds: Feed[] | undefined;
    for (const feed of this.feeds.values()) if (feed.catchingUp) (feeds ??= []).push(feed);
    return feeds ?? NO_FEEDS;
  }

  isConnected({ server, rid }: Member): boolean {
    const feed = this.feeds.get(server);
    return !feed || (feed.state === 'streaming' && feed.rid === rid);
  }

  isInSync(member: Member): boolean {
    return (
      this.isConnected(member) &&
      (member.server === this.services.id || !isPeriodic(member.strategy))
    );
  }

  /** Whether waiting for this member is known to be long or vain. */
  isUnreachable({ server, rid }: Member): boolean {
    const feed = this.feeds.get(server);
    if (!feed) return false;
    const stranger = feed.rid !== undefined && feed.rid !== rid;
    const down = this.services.peers.state(server) === 'down';
    return down || stranger || feed.state === 'transferring' || feed.lagging;
  }

  /** Whether the members that this server cannot hear are enough to have taken over. */
  mayBeDeposed(): boolean {
    const silent = this.view.members
      .map(({ server }) => server)
      .filter((server) => this.services.peers.state(server) === 'down');
    return silent.length > 0 && this.policy.canRecoverFrom(silent);
  }

  /** Whether it hears other members, but too few to go on. Those will not stand against it. */
  holdsOthersBack(): boolean {
    const heard = this.view.members
      .map(({ server }) => server)
      .filter((server) => this.services.peers.state(server) !== 'down');
    const some = heard.length > 1 && heard.length < this.view.members.length;
    return some && !this.policy.canRecoverFrom(heard);
  }

  /**
   * Why commits wait, unless they are merely slow. Once they are `overdue`, a member whose feed has
   * not opened is missed too: a link that is cut one way may be up whenever it is looked at.
   */
  obstacle(overdue: boolean): string | undefined {
    const { members, goal, name } = this.view;
    const { id, placement, views } = this.services;
    if (placement.hasHungDisk(id))
      return `Agent "${name}" waits for the disk of ${id}, which hangs.`;
    const failure = this.policy.failure ?? this.proposal?.policy.failure;
    if (failure) return `Agent "${name}" cannot commit, since its strategy threw: ${failure}`;
    if (this.proposal !== undefined && views.churning) return undefined;
    const voters = members.filter(({ strategy }) => !isPeriodic(strategy));
    const missing = voters.filter(
      (member) => this.isUnreachable(member) || (overdue && !this.isConnected(member)),
    );
    if (missing.length === 0 && voters.length >= goal.minInSync) return undefined;
    const left = voters.filter((one) => this.isConnected(one) && !missing.includes(one)).length;
    const named = ({ server }: Member): string =>
      this.feeds.get(server)?.starved ? `${server} (whose heap is full)` : server;
    const whom = missing.map(named).join(', ') || 'another replicant';
    const why =
      left < goal.minInSync
        ? `it has ${left} in sync, and minInSync is ${goal.minInSync}`
        : missing.every(({ server }) => this.policy.remedyFor(server) === 'replace')
          ? missing.some(({ strategy }) => strategy.subclass)
            ? 'its strategy does not go on without it'
            : 'its quorum needs a majority'
          : 'the name service has yet to record a view without it';
    return `Agent "${name}" waits for ${whom}: ${why}.`;
  }

  close(): void {
    this.each('terminate');
    // A user's strategy may have let go of a feed without closing it.
    for (const feed of this.feeds.values()) feed.close();
  }

  private policyOf(view: View, joiners?: string[]): ReplicationPolicy {
    const { services, leader } = this;
    const handle = (info: ReplicantInfo, member: Member | undefined): TaskShellHandle =>
      info.server === services.id
        ? new OwnHandle(info, leader)
        : new FeedHandle(info, this.feedTo(info.server), member?.rid);
    return new ReplicationPolicy(view, services, leader.scope, handle, joiners);
  }

  private feedTo(server: string): Feed {
    let feed = this.feeds.get(server);
    if (!feed) {
      feed = new Feed(this.services, this.leader.replicant, server, this.leader);
      this.feeds.set(server, feed);
      feed.review();
    }
    return feed;
  }
}
