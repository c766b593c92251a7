import { sleep, within } from '../../base/scope.js';
import type { Group } from '../../replication/group.js';
import { handOver, isReady, successors } from '../../replication/takeover/handover.js';
import type { Leader } from '../../replication/leader/leader.js';
import type { View } from '../../replication/view/view.js';
import type { ServerRuntime } from '../runtime.js';

/** Handovers under way at a time, so that each agent's pause stays short. */
const AT_A_TIME = 64;
const ROUND_MS = 20;
const BANNED_ROUND_MS = 200;
const SUCCESSOR_WAIT_MS = 1000;
/** How long a server that is told to stop tries to hand its agents over. */
const STOP_MS = 20_000;

/** Hands this server's leaders to others, while it drains, before it stops, or where it is banned. */
export class Evacuation {
  private running: Promise<void> | undefined;
  /** The agents that it is leaving because their replicant here was killed by hand. */
  private readonly leaving = new Set<string>();
  /** Leaders whose successors do not reach the name service. A stop does not wait for them. */
  private readonly stranded = new WeakSet<Leader>();

  constructor(private readonly runtime: ServerRuntime) {}

  /** A view names this server as leader. */
  noteLead({ name, goal }: View): void {
    this.review();
    if (goal.banned.includes(this.runtime.id) && !this.leaving.has(name)) void this.leave(name);
  }

  review(): void {
    const { placement, id } = this.runtime;
    if (this.running || !(placement.isDraining(id) || placement.isStopping(id))) return;
    this.running = this.run().finally(() => (this.running = undefined));
  }

  /** Resolves once no leader is left that could move. */
  async beforeStop(): Promise<void> {
    const { placement, peers, groups, scope, id } = this.runtime;
    placement.stopping.add(id);
    for (const link of peers.allLinks()) link.send(['stopping']);
    groups.reviewAll();
    this.review();
    await within(scope, STOP_MS, this.running!);
  }

  /** A replicant that is on its way out still takes over if need be, and must then hand over. */
  private async leave(name: string): Promise<void> {
    const { groups, scope, id } = this.runtime;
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
    const { placement, groups, scope, id } = this.runtime;
    for (
      let pauseMs = 0;
      placement.isDraining(id) || placement.isStopping(id);
      pauseMs = ROUND_MS
    ) {
      await sleep(scope, pauseMs);
      const queue = [...groups.all()].filter((group) => this.canMove(group));
      if (queue.length === 0) return;
      const worker = async (): Promise<void> => {
        for (let group; (group = queue.pop());) await this.move(group);
      };
      await Promise.all(Array.from({ length: AT_A_TIME }, worker));
    }
  }

  /** Whether it leads or is about to, and a successor is there or is being built. */
  private canMove({ role }: Group): boolean {
    const { placement, id } = this.runtime;
    if (role.kind !== 'leader') return role.kind === 'recovering';
    const { tracker, agent } = role.leader;
    if (!placement.isStopping(id)) return true;
    if (this.stranded.has(role.leader)) return false;
    const { type, members } = tracker.view;
    const needsHeir = !this.runtime.store.durable && placement.hosts(type).length > 0;
    const heirs = members.filter(
      ({ server }) =>
        placement.welcomes(server, type) &&
        !tracker.feeds.get(server)?.failure &&
        placement.versionAt(server, type) >= agent.ledger.version,
    );
    return heirs.length > 0 || tracker.joiners.length > 0 || (needsHeir && members.length === 1);
  }

  private async move(group: Group): Promise<void> {
    const { runtime } = this;
    const { leader } = group;
    const { name } = group.replicant;
    if (!leader) return;
    const heirs = successors(runtime, leader);
    if (heirs.length === 0) return;
    const heir = await this.firstReady(leader, heirs);
    if (heir === undefined) {
      if (runtime.placement.isStopping(runtime.id)) this.stranded.add(leader);
      else await sleep(runtime.scope, SUCCESSOR_WAIT_MS);
      return;
    }
    await handOver(runtime, leader, heir).catch(() => {});
    if (!group.leader && group.view?.leader === runtime.id) {
      await runtime.views.nextChange(name, SUCCESSOR_WAIT_MS);
    }
  }

  private async firstReady(leader: Leader, heirs: string[]): Promise<string | undefined> {
    const { runtime } = this;
    const heir = runtime.placement.chooseLeader(leader.agent.name, heirs);
    if (heir === undefined || (await isReady(runtime, leader, heir))) return heir;
    return this.firstReady(
      leader,
      heirs.filter((other) => other !== heir),
    );
  }
}
