/**
 * Works out from the faults in force, and from a group's latest view, whether it can serve. It
 * knows nothing of how darx gets there. Where the promise leaves room, it says no.
 */
import type { TestCluster } from 'darx/testing';
import { isPeriodic, type View } from '../../../../src/replication/view/view.js';
import { isZoned } from '../strategies.js';

export class Oracle {
  readonly hungDisks = new Set<string>();
  /** A name service that is back from an old copy is of no use until it is put right. */
  namesRestored = false;
  private readonly cuts = new Set<string>();

  constructor(
    private readonly cluster: TestCluster,
    readonly viewOf: (agent: string) => View | undefined,
    private readonly isKnownToLeader: (view: View) => boolean,
  ) {}

  /** A stream needs both directions, so a one-way cut counts as a whole one. */
  cut(one: string, others: string[]): void {
    for (const other of others) this.cuts.add(`${one} ${other}`).add(`${other} ${one}`);
  }

  heal(): void {
    this.hungDisks.clear();
    this.cuts.clear();
    this.namesRestored = false;
  }

  /** The client has no say in who leads, so it must reach every member that could. */
  canServe(agent: string): boolean {
    const view = this.viewOf(agent);
    const able = view?.members.filter(({ server }) => this.canLead(view, server)) ?? [];
    // Under the zone rule, which members a group can do without depends on who leads.
    const zoned = view?.members.some(({ strategy }) => isZoned(strategy));
    if (zoned && able.length < view!.members.length) return false;
    return able.length > 0 && able.every(({ server }) => this.reaches('client', server));
  }

  canStart(): boolean {
    const able = this.cluster.servers.filter((id) => this.isWell(id) && this.hasNames(id));
    return able.length > 0 && able.every((id) => this.reaches('client', id));
  }

  private canLead(view: View, server: string): boolean {
    const { members, leader, goal } = view;
    const voters = members.filter(({ strategy }) => !isPeriodic(strategy));
    const present = voters.filter(
      (member) => this.isWell(member.server) && this.reaches(server, member.server),
    );
    if (!present.some((member) => member.server === server)) return false;
    if (present.length < goal.minInSync) return false;
    const quorum = voters.some(({ strategy }) => strategy.type === 'quorum');
    if (quorum && present.length <= voters.length / 2) return false;
    const sameView = server === leader && (quorum || present.length === voters.length);
    // A leader that missed the answer to its swap needs the name service to learn which view holds.
    return (sameView && this.isKnownToLeader(view)) || this.hasNames(server);
  }

  private hasNames(server: string): boolean {
    return this.isWell('names') && !this.namesRestored && this.reaches(server, 'names');
  }

  private isWell(id: string): boolean {
    return this.cluster.stateOf(id) === 'running' && !this.hungDisks.has(id);
  }

  private reaches(one: string, other: string): boolean {
    return !this.cuts.has(`${one} ${other}`);
  }
}
