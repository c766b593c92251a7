/**
 * One server's part in one replication group: its replicant, and the role that it plays now.
 *
 *     backup      Takes entries from the leader's feed, if there is one. A copy that the view does
 *                 not list, because it is joining or was dropped, is in this role too.
 *     recovering  Runs a takeover. Clients that come meanwhile wait for its outcome.
 *     leader      Runs the agent, or a shard's agents, and feeds the others, for one epoch.
 *     closed      The server stops, or the replicant is erased.
 *
 *     backup     -> recovering  The leader is silent, has resigned or hands over (candidacy.ts), or
 *                               an operator accepts a loss.
 *     backup     -> leader      This server has just created the group.
 *     recovering -> leader      It won the epoch, fenced enough members and caught up (takeover.ts).
 *     recovering -> backup      The attempt failed, a rival won, or its own disk hangs.
 *     leader     -> backup      A fence, a feed or a view shows a later epoch.
 *     any        -> closed
 *
 * In every role the replicant refuses epochs below the highest that it has promised. That promise
 * is what makes a takeover safe; the rest only decides who tries, and when.
 */
import { Shard } from '../agent/shard/shard.js';
import { invariant } from '../base/assert.js';
import { DarxError } from '../base/errors.js';
import type { Link } from '../transport/link.js';
import { Candidacy } from './takeover/candidacy.js';
import { CatchUpFeed } from './feed/catch-up-feed.js';
import { ownChanges, type OwnChanges } from './feed/difference.js';
import type { Feed } from './feed/feed.js';
import { hasDueWork } from './takeover/due-work.js';
import { Eligibility } from './replicant/eligibility.js';
import { Follower } from './feed/follower.js';
import { Starvation } from './feed/starvation.js';
import { Leader, type TakeoverResult } from './leader/leader.js';
import { tell, type ReplicantReport, type PeerNotice, type PeerRequests } from './peer-protocol.js';
import type { Replicant } from './replicant/replicant.js';
import type { GroupServices } from './group-services.js';
import { Takeover, type Cause } from './takeover/takeover.js';
import { memberAt, type View } from './view/view.js';

type Role =
  | { kind: 'backup' }
  | { kind: 'recovering'; takeover: Takeover; waiters: Set<() => void> }
  | { kind: 'leader'; leader: Leader }
  | { kind: 'closed' };

/** How soon a group needs its review, when many are due for one. */
export type Urgency = 'now' | 'soon' | 'idle';

const BACKUP: Role = { kind: 'backup' };

export class Group {
  role: Role = BACKUP;
  /** The group's first epoch, if this run of this server has created it. Nobody else can have led that. */
  foundedIn: number | undefined;
  private follower: Follower | undefined;
  private starvation: Starvation | undefined;
  private catchUpFeed: CatchUpFeed | undefined;
  private readonly candidacy: Candidacy;
  private readonly eligibility: Eligibility;
  /** Copies outside the group that spoke up before this replicant led. */
  private orphans: Set<string> | undefined;

  constructor(
    private readonly services: GroupServices,
    readonly replicant: Replicant,
    /** Has the server erase this replicant. */
    private readonly discard: (group: Group) => void,
  ) {
    this.eligibility = new Eligibility(services, replicant);
    this.candidacy = new Candidacy(services, replicant, (cause) => void this.takeOver(cause));
  }

  get view(): View | undefined {
    const view = this.services.views.get(this.replicant.name);
    return view?.gid === this.replicant.gid ? view : undefined;
  }

  get leader(): Leader | undefined {
    return this.role.kind === 'leader' ? this.role.leader : undefined;
  }

  get isMember(): boolean {
    const { view } = this;
    return view !== undefined && memberAt(view, this.services.id)?.rid === this.replicant.rid;
  }

  get holding(): ReplicantReport {
    return this.eligibility.holding;
  }

  /** Whether a takeover or a change of view is under way here. */
  get changing(): boolean {
    const { leader } = this;
    if (leader) return leader.committed === 0 || leader.reconfiguration.swapping;
    return this.role.kind === 'recovering' || this.candidacy.imminent;
  }

  get urgency(): Urgency {
    const { machine } = this.replicant;
    const waiting = this.role.kind === 'recovering' || this.leader?.uncommitted.oldest;
    // Shards are few, and each stands for many agents.
    if (waiting || machine instanceof Shard) return 'now';
    return machine && hasDueWork(machine, this.services.env.clock.now()) ? 'soon' : 'idle';
  }

  /** Looks at the view and the links, and does what they call for. */
  review(peersChanged = false): void {
    const { services, replicant, view } = this;
    if (this.role.kind === 'closed') return;
    if (peersChanged) this.candidacy.noteChange();
    if (this.follower?.link.closed) this.unfollow();
    if (view) replicant.see(view);
    if (view?.dormant) return;
    const epoch = view?.epoch ?? 0;
    if (this.role.kind === 'leader' && epoch <= this.role.leader.epoch) {
      // Within its epoch only the leader changes the view, and it has already acted on that.
      if (peersChanged) this.role.leader.review();
      return;
    }
    if (this.role.kind === 'recovering') {
      const { takeover } = this.role;
      const beaten =
        epoch > takeover.epoch || (epoch === takeover.epoch && view?.leader !== services.id);
      if (!beaten && !services.placement.hasHungDisk(services.id)) return takeover.review();
    }
    this.retire();
    // A promise beyond the view means that a newer view is on its way.
    const current = view && view.epoch >= replicant.promised;
    const able =
      this.isMember && !this.eligibility.unfit && !services.placement.isStopping(services.id);
    // The watch may bring the first view before the swap is answered, or after another server activated it.
    if (able && view && view.epoch === this.foundedIn && view.epoch > replicant.promised)
      return this.leadNewGroup(view);
    this.candidacy.review(current && able ? view : undefined);
    if (!current) return;
    if (view.leader === services.id) {
      if (!able) resign(services, view);
    } else if (!this.isMember && !this.follower) {
      tell(services.peers.link(view.leader), ['stray', view.gid]);
    }
  }

  /** Leads a group that this server has just created. */
  leadNewGroup(view: View): void {
    if (this.role.kind !== 'backup' || this.replicant.promised >= view.epoch) return;
    this.replicant.promise(view.epoch);
    this.lead({ view, planned: true, rollback: null });
  }

  /** Resolves once this replicant leads, or has failed to. */
  async takeOver(cause: Cause): Promise<void> {
    const { services, replicant, view } = this;
    if (this.role.kind !== 'backup' || !view || view.epoch < replicant.promised) return;
    if (view.dormant || (cause !== 'accept-loss' && !this.isMember)) return;
    this.candidacy.withdraw();
    const takeover = new Takeover(services, replicant, view, cause, () => this.unfollow());
    const role: Role = (this.role = { kind: 'recovering', takeover, waiters: new Set() });
    const result = await takeover.run();
    if (this.role !== role) return;
    if (result) this.lead(result);
    if (result && this.leader) this.announce(view.leader, result);
    else {
      this.retire();
      this.candidacy.noteFailure();
      if (this.view?.leader === services.id) resign(services, this.view);
      this.review();
    }
  }

  /** A member that takes over asks this one to refuse older epochs, and what it holds. */
  async fence(epoch: number): Promise<ReplicantReport> {
    if (epoch >= this.replicant.promised) this.yieldTo(epoch);
    return this.syncedReport();
  }

  /** Another replicant opens a feed to this one. */
  async greet(link: Link, { epoch, feed }: PeerRequests['greet'][0]): Promise<ReplicantReport> {
    if (epoch < this.replicant.promised) return this.holding;
    if (this.leader?.epoch === epoch) throw new DarxError('UNAVAILABLE', 'It leads this epoch.');
    // A feed of our own epoch is the one that our takeover asked for.
    if (
      this.role.kind === 'recovering' &&
      epoch === this.role.takeover.epoch &&
      this.role.takeover.pulling
    ) {
      this.unfollow();
    } else this.yieldTo(epoch);
    const advanced = (): void => {
      if (this.role.kind === 'recovering') this.role.takeover.review();
    };
    const starved = (): void => this.starve(link, feed, epoch);
    this.follower = new Follower(this.services, this.replicant, link, feed, advanced, starved);
    if (this.starvation) await this.starvation.rest(epoch);
    return this.syncedReport();
  }

  chunk(link: Link, { feed, first, chunk }: PeerRequests['chunk'][0]): Promise<void> {
    const follower = this.following(link, feed);
    if (!follower) throw new DarxError('UNAVAILABLE', 'The replicant follows another feed.');
    return follower.chunk(first, chunk);
  }

  changed(link: Link, { feed, epochs, index }: PeerRequests['changed'][0]): OwnChanges {
    const { machine } = this.replicant;
    if (!this.following(link, feed)) throw new DarxError('UNAVAILABLE', 'It follows another feed.');
    return machine instanceof Shard ? ownChanges(machine, epochs, index) : null;
  }

  /** Sends what a member that is taking over lacks. Resolves when that feed ends. */
  feedCandidate(server: string, epoch: number): Promise<void> {
    if (epoch !== this.replicant.promised || !this.replicant.machine) return Promise.resolve();
    this.yieldTo(epoch);
    return (this.catchUpFeed = new CatchUpFeed(this.services, this.replicant, server, epoch)).ended;
  }

  receive(from: string, notice: PeerNotice, link: Link): void {
    switch (notice[0]) {
      case 'append': {
        const [, gid, feed, firstIndex, entries, replayed, stable] = notice;
        const follower = this.following(link, feed);
        if (follower) follower.append(firstIndex, entries, replayed, stable);
        else tell(link, ['unfed', gid, feed]);
        return;
      }
      case 'ack': {
        const [, , feed, index] = notice;
        return this.feedOf(from, feed)?.onAck(index);
      }
      case 'stable': {
        const [, , feed, stable] = notice;
        return this.following(link, feed)?.trim(stable);
      }
      case 'repair': {
        const [, , feed, index, method, diverged] = notice;
        return this.feedOf(from, feed)?.onRepair(index, method, diverged);
      }
      case 'unfed': {
        const [, , feed] = notice;
        return this.feedOf(from, feed)?.onRejected();
      }
      case 'no-room': {
        const [, , feed] = notice;
        return this.feedOf(from, feed)?.onNoRoom();
      }
      case 'farewell': {
        const [, , feed] = notice;
        if (this.following(link, feed)) this.unfollow();
        return this.review();
      }
      case 'vacant': {
        const [, , epoch] = notice;
        this.candidacy.noteVacancy(epoch);
        return this.review();
      }
      case 'lead': {
        const [, , epoch] = notice;
        if (epoch === this.view?.epoch && !this.eligibility.unfit) void this.takeOver('handover');
        return;
      }
      case 'stray':
        // It tells the leader that the view names, which may still be taking over.
        if (this.leader) this.leader.reconfiguration.noteOrphan(from);
        else (this.orphans ??= new Set()).add(from);
        return;
      case 'drop': {
        const [, , epoch] = notice;
        const unused = this.role === BACKUP && !this.isMember && !this.follower;
        if (unused && epoch >= this.replicant.promised) this.discard(this);
        return;
      }
    }
  }

  close(): void {
    this.candidacy.withdraw();
    this.retire();
    this.unfollow();
    this.catchUpFeed?.close();
    this.role = { kind: 'closed' };
  }

  private lead(result: TakeoverResult): void {
    const { services, replicant } = this;
    invariant(replicant.promised === result.view.epoch, 'a leader has promised its own epoch');
    this.unfollow();
    const fit = this.eligibility.prepare();
    if (fit.kind === 'unfit') return;
    const waiters = this.role.kind === 'recovering' ? this.role.waiters : [];
    this.candidacy.withdraw();
    const leader: Leader = new Leader(services, replicant, result, fit.migration, () => {
      if (this.leader !== leader) return;
      this.candidacy.noteFailure();
      this.retire();
      this.review();
    });
    this.role = { kind: 'leader', leader };
    leader.runner.notify('leader');
    for (const server of this.orphans ?? []) leader.reconfiguration.noteOrphan(server);
    this.orphans = undefined;
    leader.review();
    for (const wake of waiters) wake();
  }

  private announce(former: string, { view, planned, rollback }: TakeoverResult): void {
    const { services } = this;
    const { name, epoch } = view;
    const text = `${services.id} takes agent "${name}" over from ${former}, in epoch ${epoch}.`;
    services.note(planned ? 'handover' : 'takeover', name, text);
    if (!rollback) return;
    const [, index] = this.replicant.whole.ledger.rollback ?? [];
    services.note(
      'rollback',
      name,
      `Agent "${name}" goes on from entry ${index}. Any later ones are lost.`,
    );
  }

  /** Stops whatever an older epoch, or an earlier feed of this one, could still do here. */
  private yieldTo(epoch: number): void {
    const { role } = this;
    this.replicant.promise(epoch);
    this.unfollow();
    this.catchUpFeed?.close();
    this.catchUpFeed = undefined;
    if (role.kind === 'recovering' && role.takeover.epoch > epoch) return;
    this.retire();
    if (epoch > (this.view?.epoch ?? 0)) this.candidacy.withdraw();
  }

  private retire(): void {
    const { role } = this;
    if (role.kind === 'backup' || role.kind === 'closed') return;
    this.role = BACKUP;
    if (role.kind === 'leader') {
      role.leader.stop();
      role.leader.runner.notify('backup');
    } else {
      role.takeover.abort();
      for (const wake of role.waiters) wake();
    }
  }

  private starve(link: Link, feed: number, epoch: number): void {
    const { gid, name } = this.replicant;
    (this.starvation ??= new Starvation(this.services, name)).note(epoch);
    this.unfollow();
    tell(link, ['no-room', gid, feed]);
    // A leader of release 1 knows only this.
    tell(link, ['unfed', gid, feed]);
    if (this.role.kind === 'recovering') this.role.takeover.abort();
  }

  private unfollow(): void {
    this.follower?.close();
    this.follower = undefined;
  }

  private following(link: Link, feed: number): Follower | undefined {
    const { follower } = this;
    return follower?.link === link && follower.feed === feed ? follower : undefined;
  }

  private feedOf(server: string, id: number): Feed | undefined {
    const feed = this.leader?.tracker.feeds.get(server) ?? this.catchUpFeed?.feed;
    return feed?.id === id && feed.server === server ? feed : undefined;
  }

  private async syncedReport(): Promise<ReplicantReport> {
    const { holding } = this;
    await this.replicant.synced();
    return holding;
  }
}

/** Tells the members that this server, which the view names as leader, will not lead. */
export function resign(services: GroupServices, view: View): void {
  for (const { server } of view.members)
    tell(services.peers.link(server), ['vacant', view.gid, view.epoch]);
}
