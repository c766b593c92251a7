/** One server's part in one replication group: its replicant, and the role that it plays now. */
import { DarxError } from '../base/errors.js';
import type { Link } from '../transport/link.js';
import { Candidacy } from './takeover/candidacy.js';
import { Donation } from './feed/catch-up-feed.js';
import type { Feed } from './feed/feed.js';
import { Fitness } from './replicant/eligibility.js';
import { Follower } from './feed/follower.js';
import { Leader, type Accession } from './leader/leader.js';
import { tell, type Holding, type PeerNotice, type PeerRequests } from './peer-protocol.js';
import type { Replicant } from './replicant/replicant.js';
import type { Site } from './group-services.js';
import { Takeover, type Cause } from './takeover/takeover.js';
import { memberAt, type View } from './view/view.js';

type Role =
  | { kind: 'backup' }
  | { kind: 'recovering'; takeover: Takeover; waiters: Set<() => void> }
  | { kind: 'leader'; leader: Leader }
  | { kind: 'closed' };

const BACKUP: Role = { kind: 'backup' };

export class Group {
  role: Role = BACKUP;
  private follower: Follower | undefined;
  private donation: Donation | undefined;
  private readonly candidacy: Candidacy;
  private readonly fitness: Fitness;
  /** Copies outside the group that spoke up before this replicant led. */
  private strays: Set<string> | undefined;

  constructor(
    private readonly site: Site,
    readonly replicant: Replicant,
    /** Has the server erase this replicant. */
    private readonly discard: (group: Group) => void,
  ) {
    this.fitness = new Fitness(site, replicant);
    this.candidacy = new Candidacy(site, replicant, (cause) => void this.takeOver(cause));
  }

  get view(): View | undefined {
    const view = this.site.views.get(this.replicant.name);
    return view?.gid === this.replicant.gid ? view : undefined;
  }

  get leader(): Leader | undefined {
    return this.role.kind === 'leader' ? this.role.leader : undefined;
  }

  get isMember(): boolean {
    const { view } = this;
    return view !== undefined && memberAt(view, this.site.id)?.rid === this.replicant.rid;
  }

  get holding(): Holding {
    return this.fitness.holding;
  }

  /** Looks at the view and the links, and does what they call for. */
  review(peersChanged = false): void {
    const { site, replicant, view } = this;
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
        epoch > takeover.epoch || (epoch === takeover.epoch && view!.leader !== site.id);
      if (!beaten && !site.placement.hasHungDisk(site.id)) return takeover.review();
    }
    this.retire();
    // A promise beyond the view means that a newer view is on its way.
    const current = view && view.epoch >= replicant.promised;
    const able = this.isMember && !this.fitness.unfit && !site.placement.isStopping(site.id);
    this.candidacy.review(current && able ? view : undefined);
    if (!current) return;
    if (view.leader === site.id) {
      if (!able) vacate(site, view);
    } else if (!this.isMember && !this.follower) {
      tell(site.peers.link(view.leader), ['stray', view.gid]);
    }
  }

  /** Leads a group that this server has just created. */
  inaugurate(view: View): void {
    if (this.role.kind !== 'backup' || this.replicant.promised > view.epoch) return;
    this.replicant.promise(view.epoch);
    this.lead({ view, planned: true, rollback: null });
  }

  /** Resolves once this replicant leads, or has failed to. */
  async takeOver(cause: Cause): Promise<void> {
    const { site, replicant, view } = this;
    if (this.role.kind !== 'backup' || !view || view.epoch < replicant.promised) return;
    if (view.dormant || (cause !== 'accept-loss' && !this.isMember)) return;
    this.candidacy.withdraw();
    const takeover = new Takeover(site, replicant, view, cause, () => this.unfollow());
    const role: Role = (this.role = { kind: 'recovering', takeover, waiters: new Set() });
    const accession = await takeover.run();
    if (this.role !== role) return;
    if (accession) this.lead(accession);
    if (this.leader) this.announce(view.leader, accession!);
    else {
      this.retire();
      this.candidacy.noteFailure();
      if (this.view?.leader === site.id) vacate(site, this.view);
      this.review();
    }
  }

  async fence(epoch: number): Promise<Holding> {
    if (epoch >= this.replicant.promised) this.yieldTo(epoch);
    return this.syncedHolding();
  }

  async greet(link: Link, { epoch, feed }: PeerRequests['greet'][0]): Promise<Holding> {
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
    this.follower = new Follower(this.site, this.replicant, link, feed, () => {
      if (this.role.kind === 'recovering') this.role.takeover.review();
    });
    return this.syncedHolding();
  }

  chunk(link: Link, { feed, first, chunk }: PeerRequests['chunk'][0]): Promise<void> {
    const follower = this.following(link, feed);
    if (!follower) throw new DarxError('UNAVAILABLE', 'The replicant follows another feed.');
    return follower.chunk(first, chunk);
  }

  donate(server: string, epoch: number): Promise<void> {
    if (epoch !== this.replicant.promised || !this.replicant.agent) return Promise.resolve();
    this.yieldTo(epoch);
    return (this.donation = new Donation(this.site, this.replicant, server, epoch)).ended;
  }

  receive(from: string, notice: PeerNotice, link: Link): void {
    switch (notice[0]) {
      case 'append': {
        const follower = this.following(link, notice[2]);
        if (follower) follower.append(notice[3], notice[4], notice[5], notice[6]);
        else tell(link, ['unfed', notice[1], notice[2]]);
        return;
      }
      case 'ack':
        return this.feedOf(from, notice[2])?.onAck(notice[3]);
      case 'stable':
        return this.following(link, notice[2])?.trim(notice[3]);
      case 'repair':
        return this.feedOf(from, notice[2])?.onRepair(notice[3], notice[4], notice[5]);
      case 'unfed':
        return this.feedOf(from, notice[2])?.onUnfed();
      case 'farewell':
        if (this.following(link, notice[2])) this.unfollow();
        return this.review();
      case 'vacant':
        this.candidacy.noteVacancy(notice[2]);
        return this.review();
      case 'lead':
        if (notice[2] === this.view?.epoch && !this.fitness.unfit) void this.takeOver('handover');
        return;
      case 'stray':
        // It tells the leader that the view names, which may still be taking over.
        if (this.leader) this.leader.reconfiguration.noteStray(from);
        else (this.strays ??= new Set()).add(from);
        return;
      case 'drop':
        if (
          notice[2] >= this.replicant.promised &&
          this.role === BACKUP &&
          !this.isMember &&
          !this.follower
        ) {
          this.discard(this);
        }
        return;
    }
  }

  close(): void {
    this.candidacy.withdraw();
    this.retire();
    this.unfollow();
    this.donation?.close();
    this.role = { kind: 'closed' };
  }

  private lead(accession: Accession): void {
    const { site, replicant } = this;
    this.unfollow();
    const fit = this.fitness.takeOn();
    if (!fit) return;
    const waiters = this.role.kind === 'recovering' ? this.role.waiters : [];
    this.candidacy.withdraw();
    const leader: Leader = new Leader(site, replicant, accession, fit.migration, () => {
      if (this.leader !== leader) return;
      this.candidacy.noteFailure();
      this.retire();
      this.review();
    });
    this.role = { kind: 'leader', leader };
    replicant.agent!.notify('leader');
    for (const server of this.strays ?? []) leader.reconfiguration.noteStray(server);
    this.strays = undefined;
    leader.review();
    for (const wake of waiters) wake();
  }

  private announce(former: string, { view, planned, rollback }: Accession): void {
    const { site } = this;
    const { name, epoch } = view;
    const text = `${site.id} takes agent "${name}" over from ${former}, in epoch ${epoch}.`;
    site.note(planned ? 'handover' : 'takeover', name, text);
    if (!rollback) return;
    const index = this.replicant.agent!.ledger.rollback![1];
    site.note(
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
    this.donation?.close();
    this.donation = undefined;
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
      this.replicant.agent!.notify('backup');
    } else {
      role.takeover.abort();
      for (const wake of role.waiters) wake();
    }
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
    const feed = this.leader?.roster.feeds.get(server) ?? this.donation?.feed;
    return feed?.id === id && feed.server === server ? feed : undefined;
  }

  private async syncedHolding(): Promise<Holding> {
    const { holding } = this;
    await this.replicant.synced();
    return holding;
  }
}

/** Tells the members that this server, which the view names as leader, will not lead. */
export function vacate(site: Site, view: View): void {
  for (const { server } of view.members)
    tell(site.peers.link(server), ['vacant', view.gid, view.epoch]);
}
