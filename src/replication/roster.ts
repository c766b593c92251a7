import { Feed } from './feed.js';
import type { Leader } from './leader.js';
import { ReplicationPolicy } from './policy.js';
import type { DarxMessage, ReplicantInfo, TaskShellHandle } from './replicant-info.js';
import type { Site } from './site.js';
import { isPeriodic, memberAt, revised, type Member, type View } from './view.js';

/** A feed, as a strategy sees it. It speaks for a member only while that member's data answers. */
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
    private readonly leader: Leader,
  ) {}

  get acknowledged(): number {
    return this.leader.synced;
  }

  deliver(): void {}

  close(): void {}
}

/** Whom a leader feeds and waits for: its view, the view that it has proposed, and joiners. */
export class Roster {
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
    private readonly site: Site,
    private readonly leader: Leader,
    public view: View,
  ) {
    this.arrange(view, undefined, []);
  }

  /** Whether the leader is the only member in sync, of a group that wants more. */
  get alone(): boolean {
    const { goal, members } = this.view;
    return goal.replicas > 1 && members.filter((member) => this.isInSync(member)).length < 2;
  }

  arrange(view: View, proposed: View | undefined, joiners: string[]): void {
    this.each('stop');
    this.view = view;
    this.joiners = joiners;
    this.policy = this.policyOf(view);
    this.proposal = proposed && { view: proposed, policy: this.policyOf(proposed) };
    const own = view.members.filter(({ server }) => server === this.site.id);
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
    if (this.leader.agent.ledger.suspended) this.each('suspend');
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

  isConnected({ server, rid }: Member): boolean {
    const feed = this.feeds.get(server);
    return !feed || (feed.state === 'streaming' && feed.rid === rid);
  }

  isInSync(member: Member): boolean {
    return (
      this.isConnected(member) && (member.server === this.site.id || !isPeriodic(member.strategy))
    );
  }

  /** Whether waiting for this member is known to be long or vain. */
  isUnreachable({ server, rid }: Member): boolean {
    const feed = this.feeds.get(server);
    if (!feed) return false;
    const stranger = feed.rid !== undefined && feed.rid !== rid;
    const down = this.site.peers.state(server) === 'down';
    return down || stranger || feed.state === 'transferring' || feed.lagging;
  }

  /** Why commits wait, unless they are merely slow. */
  obstacle(): string | undefined {
    const { members, goal, name } = this.view;
    const missing = members.filter((one) => !isPeriodic(one.strategy) && this.isUnreachable(one));
    if (missing.length === 0) return undefined;
    const queued = this.proposal !== undefined && this.site.views.rush;
    if (queued) return undefined;
    const left = members.filter((member) => this.isInSync(member)).length;
    const why =
      left < goal.minInSync
        ? `it has ${left} in sync, and minInSync is ${goal.minInSync}`
        : missing.every(({ server }) => this.policy.remedyFor(server) === 'replace')
          ? 'its quorum needs a majority'
          : 'the name service has yet to record a view without it';
    return `Agent "${name}" waits for ${missing.map(({ server }) => server).join(', ')}: ${why}.`;
  }

  close(): void {
    this.each('terminate');
  }

  private policyOf(view: View, joiners?: string[]): ReplicationPolicy {
    const { site, leader } = this;
    const handle = (info: ReplicantInfo, member: Member | undefined): TaskShellHandle =>
      info.server === site.id
        ? new OwnHandle(info, leader)
        : new FeedHandle(info, this.feedTo(info.server), member?.rid);
    return new ReplicationPolicy(view, site.id, leader.scope, handle, joiners);
  }

  private feedTo(server: string): Feed {
    let feed = this.feeds.get(server);
    if (!feed) {
      this.feeds.set(
        server,
        (feed = new Feed(this.site, this.leader.replicant, server, this.leader)),
      );
      feed.review();
    }
    return feed;
  }
}
