/** Works out a leader's next step from the members that it has toward those that its goal wants. */
import { invariant } from '../../base/assert.js';
import type { ProgressTracker } from '../leader/progress-tracker.js';
import type { GroupServices } from '../group-services.js';
import {
  isPeriodic,
  memberAt,
  sameStrategy,
  strategyAt,
  type Goal,
  type Member,
} from '../view/view.js';

/** A replicant that is to be built on one server, to replace that on another. */
export interface Relocation {
  from: string;
  to: string;
}

export class Plan {
  /** The servers on which new replicants should be built. */
  readonly joiners: string[] = [];
  /** The members of the next view. A new one has the number 0. */
  members: Member[];
  private readonly lost: Member[] = [];
  /** The servers of the members that are in reach: all of them, and those that are wanted. */
  private readonly sound: string[] = [];
  private readonly staying: string[] = [];
  /** The servers whose pins count, the latest first. */
  private pinned: string[] = [];

  constructor(
    private readonly services: GroupServices,
    private readonly tracker: ProgressTracker,
    private readonly goal: Goal,
    private readonly move: Relocation | undefined,
    private readonly orphans: Iterable<string> = [],
  ) {
    this.members = tracker.view.members;
    for (const member of this.members) {
      if (member.server !== services.id && tracker.isUnreachable(member)) this.lost.push(member);
      else {
        this.sound.push(member.server);
        if (!this.isUnwanted(member.server)) this.staying.push(member.server);
      }
    }
    if (goal.pins.length > 0 || move) this.chooseNamed();
    if (this.isShort) this.chooseMore();
    if (this.joiners.length > 0) this.admit();
    this.restrategise();
    if (this.members.some(({ strategy }) => strategy.subclass)) this.recordZones();
    if (this.lost.length > 0) this.dropLost();
    if (this.hasSurplus || this.staying.length < this.sound.length) this.dropSound();
  }

  private get isShort(): boolean {
    return this.staying.length + this.joiners.length < this.goal.replicas;
  }

  private get hasSurplus(): boolean {
    return this.members.length > this.goal.replicas;
  }

  /**
   * A pinned server gets a replicant even if the group is whole, and then another one goes. With
   * more pins than places beside the leader only the latest count, or they would oust each other.
   */
  private chooseNamed(): void {
    const { goal, move, joiners, staying } = this;
    const { id } = this.services;
    this.pinned = goal.pins
      .map(([server]) => server)
      .filter((server) => server !== id && (staying.includes(server) || this.isUsable(server)))
      .reverse()
      .slice(0, goal.replicas - Number(staying.includes(id)));
    joiners.push(...this.pinned.filter((server) => !staying.includes(server)));
    if (move && this.isUsable(move.to) && !this.isPinned(move.to)) joiners.push(move.to);
  }

  /** A server that has part of a copy comes first, and one whose feed is stuck comes last. */
  private chooseMore(): void {
    const { tracker, joiners, staying, goal } = this;
    const begun = this.lost.map(({ server }) => server).concat(tracker.joiners);
    const stuck: string[] = [];
    for (const feed of tracker.feeds.values()) if (feed.lagging) stuck.push(feed.server);
    const free = (server: string): boolean => this.isUsable(server) && !joiners.includes(server);
    while (this.isShort) {
      const server =
        begun.find((one) => free(one) && !stuck.includes(one)) ??
        this.services.placement.choose(
          tracker.view,
          staying.concat(joiners),
          stuck.concat(goal.banned),
        ) ??
        stuck.find(free) ??
        // A server that is nearly full is not chosen, but may take up the copy that it still has.
        [...this.orphans].find(free);
      if (server === undefined) return;
      joiners.push(server);
    }
  }

  private admit(): void {
    const { view, feeds } = this.tracker;
    for (const server of this.joiners) {
      const feed = feeds.get(server);
      if (!feed?.caughtUp || memberAt(view, server)?.rid === feed.rid) continue;
      invariant(feed.rid !== undefined, 'a joiner that has caught up has told its id');
      const joined = { server, rid: feed.rid, number: 0, strategy: this.goal.strategy };
      this.members = [...this.members.filter((member) => member.server !== server), joined];
    }
  }

  private restrategise(): void {
    for (const member of this.members) {
      const strategy = strategyAt(this.goal, member.server, this.services.id);
      if (sameStrategy(strategy, member.strategy)) continue;
      // A member that is out of reach could not meet a stricter rule, and would block the change.
      if (this.lost.includes(member) && isPeriodic(member.strategy)) continue;
      this.adopt(this.members.map((one) => (one === member ? { ...one, strategy } : one)));
    }
  }

  private recordZones(): void {
    const { placement } = this.services;
    this.members = this.members.map((one) => ({ ...one, zone: placement.zoneOf(one.server) }));
  }

  private dropLost(): void {
    for (const { server, rid } of this.lost) {
      if (!this.members.some((member) => member.rid === rid)) continue;
      // A group that is on its way to passive or active may do without a majority.
      const { type, subclass } = strategyAt(this.goal, server, this.services.id);
      const hasSay = type === 'quorum' || subclass !== undefined;
      const replaceOnly = hasSay && this.tracker.policy.remedyFor(server) === 'replace';
      if (!replaceOnly || this.hasSurplus || this.isUnwanted(server)) this.drop(server);
    }
  }

  private dropSound(): void {
    const { move } = this;
    const { id, placement } = this.services;
    const built = this.joiners.every((one) => this.members.some(({ server }) => server === one));
    const backups = this.sound.filter((server) => server !== id);
    for (const server of backups) {
      if (this.isUnwanted(server) && (built || this.hasSurplus)) this.drop(server);
    }
    // A leader that is on its way out needs its successor, even if that is one too many.
    if (!built || this.isUnwanted(id) || placement.isStopping(id) || move?.from === id) return;
    if (move && this.hasSurplus) this.drop(move.from);
    for (let rest = backups; this.hasSurplus && rest.length > 0;) {
      const having = this.members.map(({ server }) => server);
      const free = rest.filter((server) => !this.isPinned(server));
      const spare = placement.spare(this.tracker.view, free, having) ?? rest[0]!;
      this.drop(spare);
      rest = rest.filter((server) => server !== spare);
    }
  }

  private drop(server: string): void {
    this.adopt(this.members.filter((member) => member.server !== server));
  }

  /** Unless that would take the group below its `minInSync`. */
  private adopt(members: Member[]): void {
    if (votersIn(members) >= Math.min(this.goal.minInSync, votersIn(this.members)))
      this.members = members;
  }

  private isPinned(server: string): boolean {
    return this.pinned.includes(server);
  }

  private isUnwanted(server: string): boolean {
    const { id, placement, store } = this.services;
    if (this.goal.banned.includes(server) || placement.isDraining(server)) return true;
    // An only copy that is in memory must move before its server stops.
    const only = server === id && this.tracker.view.members.length === 1;
    return only && !store.durable && placement.isStopping(id);
  }

  private isUsable(server: string): boolean {
    const welcome = this.services.placement.welcomes(server, this.tracker.view.type);
    return welcome && !this.staying.includes(server) && !this.isUnwanted(server);
  }
}

function votersIn(members: Member[]): number {
  return members.filter(({ strategy }) => !isPeriodic(strategy)).length;
}
