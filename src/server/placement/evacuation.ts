import { invariant } from '../../base/assert.js';
import { sleep, within, type Scope } from '../../base/scope.js';
import type { Peers } from '../../membership/peers.js';
import type { GroupServices } from '../../replication/group-services.js';
import type { Group } from '../../replication/group.js';
import { handOver, isReady, successors } from '../../replication/takeover/handover.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { View } from '../../replication/view/view.js';
import type { Store } from '../../storage/store.js';
import type { GroupTable } from '../group-table.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from './placement.js';

/** Handovers under way at a time, so that each agent's pause stays short. */
const AT_A_TIME = 64;
const ROUND_MS = 20;
const BANNED_ROUND_MS = 200;
const SUCCESSOR_WAIT_MS = 1000;
/** How long a server that is told to stop tries to hand its agents over. */
const STOP_MS = 20_000;

export interface EvacuationParts {
  readonly id: string;
  readonly scope: Scope;
  readonly store: Pick<Store, 'durable'>;
  readonly views: Pick<ViewCache, 'nextChange'>;
  readonly peers: Pick<Peers, 'allLinks'>;
  readonly placement: Placer;
  readonly groups: GroupTable;
  readonly services: GroupServices;
}

/** Hands this server's leaders to others, while it drains, before it stops, or where it is banned. */
export class Evacuation {
  private running: Promise<void> | undefined;
  /** The agents that it is leaving because their replicant here was killed by hand. */
  private readonly leaving = new Set<string>();
  /** Leaders whose successors do not reach the name service. A stop does not wait for them. */
  private readonly stranded = new WeakSet<Leader>();

  constructor(private readonly parts: EvacuationParts) {}

  /** A view names this server as leader. */
  noteLead({ name, goal }: View): void {
    this.review();
    if (goal.banned.includes(this.parts.id) && !this.leaving.has(name)) void this.leave(name);
  }

  review(): void {
    const { placement, id } = this.parts;
    if (this.running || !(placement.isDraining(id) || placement.isStopping(id))) return;
    this.running = this.run().finally(() => (this.running = undefined));
  }

  /** Resolves once no leader is left that could move. */
  async beforeStop(): Promise<void> {
    const { placement, peers, groups, scope, id } = this.parts;
    placement.noteStopping(id);
    for (const link of peers.allLinks()) link.send(['stopping']);
    groups.reviewAll();
    this.review();
    invariant(this.running, 'a server that is stopping evacuates');
    await within(scope, STOP_MS, this.running);
  }

  /** A replicant that is on its way out still takes over if need be, and must then hand over. */
  private async leave(name: string): Promise<void> {
    const { groups, scope, id } = this.parts;
    this.leaving.add(name);
    for (;;) {
      await sleep(scope, BANNED_ROUND_MS);
      const group = groups.named(name);
      if (group?.view?.leader !== id || !group.view.goal.banned.includes(id)) break;
      await this.move(group);
    }
    this.leaving.delete(name);
  }

  private async run(): Promise<void> {
    const { placement, groups, scope, id } = this.parts;
    for (
      let pauseMs = 0;
      placement.isDraining(id) || placement.isStopping(id);
      pauseMs = ROUND_MS
    ) {
      await sleep(scope, pauseMs);
      const queue = [...groups.all()].filter((group) => this.canMove(group));
      if (queue.length === 0) return;
      const worker = async (): Promise<void> => {
        for (let group = queue.pop(); group; group = queue.pop()) await this.move(group);
      };
      await Promise.all(Array.from({ length: AT_A_TIME }, worker));
    }
  }

  /** Whether it leads or is about to, and a successor is there or is being built. */
  private canMove({ role }: Group): boolean {
    const { placement, id } = this.parts;
    if (role.kind !== 'leader') return role.kind === 'recovering';
    const { tracker, replicant } = role.leader;
    if (!placement.isStopping(id)) return true;
    if (this.stranded.has(role.leader)) return false;
    const { type, members } = tracker.view;
    const needsSuccessor = !this.parts.store.durable && placement.hosts(type).length > 0;
    const candidates = members.filter(
      ({ server }) =>
        placement.welcomes(server, type) &&
        !tracker.feeds.get(server)?.failure &&
        placement.versionAt(server, type) >= replicant.whole.ledger.version,
    );
    return (
      candidates.length > 0 ||
      tracker.joiners.length > 0 ||
      (needsSuccessor && members.length === 1)
    );
  }

  private async move(group: Group): Promise<void> {
    const { parts } = this;
    const { leader } = group;
    const { name } = group.replicant;
    if (!leader) return;
    const candidates = successors(parts.services, leader);
    if (candidates.length === 0) return;
    const successor = await this.firstReady(leader, candidates);
    if (successor === undefined) {
      if (parts.placement.isStopping(parts.id)) this.stranded.add(leader);
      else await sleep(parts.scope, SUCCESSOR_WAIT_MS);
      return;
    }
    await handOver(parts.services, leader, successor).catch(() => {});
    if (!group.leader && group.view?.leader === parts.id) {
      await parts.views.nextChange(name, SUCCESSOR_WAIT_MS);
    }
  }

  private async firstReady(leader: Leader, candidates: string[]): Promise<string | undefined> {
    const { parts } = this;
    const successor = parts.placement.chooseLeader(leader.replicant.name, candidates);
    if (successor === undefined || (await isReady(parts.services, leader, successor)))
      return successor;
    return this.firstReady(
      leader,
      candidates.filter((other) => other !== successor),
    );
  }
}
