/**
 * Chooses servers: by zone first, so that a group survives the loss of one, then for a critical
 * agent by their record of failures, and then by load.
 */
import type { Clock } from '../../base/clock.js';
import { digest } from '../../base/digest.js';
import { DarxError } from '../../base/errors.js';
import type { Peers } from '../../membership/peers.js';
import type { Placement } from '../../replication/group-services.js';
import { subclassesIn, type Goal, type View } from '../../replication/view/view.js';
import type { FailureCounts } from '../adaptation/protocol.js';
import type { ViewCache } from '../names/view-cache.js';
import type { ServerRecord } from '../names/name-keys.js';
import type { HeapReport } from './heap-monitor.js';

export interface Load {
  leaders: number;
  replicants: number;
}

/** How long a choice counts as load, while its view is on the way. */
const PLANNED_MS = 500;
/**
 * Leaders that heal at the same moment know nothing of each other's choices, and would all pick the
 * emptiest server. So each picks the emptiest of a few that are drawn by the agent's name.
 */
const DRAWN = 3;
/** From this criticality on, an adaptive agent keeps to the servers that fail least. */
const CRITICAL = 0.5;
/** A good record draws no more to a server that has this many times the mean load, and some more. */
const CROWDED = { times: 1.5, plus: 4 };

export function isCritical({ goal }: Partial<View>): boolean {
  return goal !== undefined && goal.adaptive && (goal.criticality ?? 0) >= CRITICAL;
}

export class Placer implements Placement {
  /** Servers that have said that they are shutting down. */
  private readonly stopping = new Set<string>();
  /** Servers that have said that their disk hangs. */
  private readonly hungDisks = new Set<string>();
  /** What servers have said of their heaps, and the least room that any of them has had. */
  private readonly heaps = new Map<string, HeapReport>();
  private leastRoomBytes = Infinity;
  /** How often each server has failed of late, as the replication manager last said. */
  private failures = new Map<string, number>();
  private readonly total: Load = { leaders: 0, replicants: 0 };
  private readonly loads = new Map<string, Load>();
  private planned: Map<string, Load> | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly views: ViewCache,
    private readonly peers: Peers,
  ) {}

  noteStopping(server: string): void {
    this.stopping.add(server);
  }

  noteDisk(server: string, hung: boolean): void {
    if (hung) this.hungDisks.add(server);
    else this.hungDisks.delete(server);
  }

  noteHeap(server: string, report: HeapReport): void {
    this.heaps.set(server, report);
    this.leastRoomBytes = Math.min(...[...this.heaps.values()].map(({ roomBytes }) => roomBytes));
  }

  /** Drops what a server has said of itself. It says it again on its next link. */
  forgetNotices(server: string): void {
    this.stopping.delete(server);
    this.hungDisks.delete(server);
    this.heaps.delete(server);
  }

  get failureCounts(): FailureCounts {
    return [...this.failures];
  }

  noteFailures(counts: FailureCounts): void {
    this.failures = new Map(counts);
  }

  loadOf(server: string): Load {
    return tally(this.loads, server);
  }

  count(view: View | undefined, sign: 1 | -1): void {
    if (!view) return;
    this.total.leaders += sign;
    this.total.replicants += sign * view.members.length;
    this.loadOf(view.leader).leaders += sign;
    for (const { server } of view.members) this.loadOf(server).replicants += sign;
  }

  welcomes(server: string, type: string): boolean {
    return this.isOpen(server) && this.versionAt(server, type) > 0;
  }

  /** Whether it is up, has a working disk, and is not being emptied or stopped. */
  isOpen(server: string): boolean {
    const leaving = this.isDraining(server) || this.isStopping(server);
    return this.peers.state(server) === 'up' && !leaving && !this.hasHungDisk(server);
  }

  hasHungDisk(server: string): boolean {
    return this.hungDisks.has(server);
  }

  isNearlyFull(server: string): boolean {
    return this.heaps.get(server)?.nearlyFull ?? false;
  }

  memberWithoutRoom({ members, leader }: View, bytes: number): string | undefined {
    if (bytes <= this.leastRoomBytes) return undefined;
    return members.find(
      ({ server }) => server !== leader && bytes > (this.heaps.get(server)?.roomBytes ?? Infinity),
    )?.server;
  }

  failuresOf(server: string): number {
    return this.failures.get(server) ?? 0;
  }

  isCrowded(server: string, what: keyof Load): boolean {
    const open = [...this.views.servers.keys()].filter((id) => this.isOpen(id)).length;
    return this.loadOf(server)[what] > (CROWDED.times * this.total[what]) / open + CROWDED.plus;
  }

  isDraining(server: string): boolean {
    return this.views.servers.get(server)?.draining ?? false;
  }

  isStopping(server: string): boolean {
    return this.stopping.has(server);
  }

  versionAt(server: string, type: string): number {
    return this.views.servers.get(server)?.types.find(([name]) => name === type)?.[1] ?? 0;
  }

  zoneOf(server: string): string | undefined {
    return this.views.servers.get(server)?.zone ?? undefined;
  }

  lacks(server: string, subclasses: readonly string[]): string[] {
    const known = this.views.servers.get(server)?.strategies;
    return subclasses.filter((name) => !known?.includes(name));
  }

  /**
   * The error for a goal with a user's strategy, unless every server that could lead the agent has
   * it. A server of release 1, which lists no strategies, could not even read the view.
   */
  refusalOf(type: string, goal: Goal): DarxError | undefined {
    for (const name of subclassesIn(goal)) {
      const lacking = [...this.views.servers.values()]
        .filter(({ id, strategies }) => !strategies || this.versionAt(id, type) > 0)
        .filter(({ strategies }) => !strategies?.includes(name))
        .map(({ id }) => id);
      if (lacking.length === 0) continue;
      const text = `The strategy ${name} is not on ${lacking.sort().join(', ')}. Export it beside the agents, and restart those servers.`;
      return new DarxError('UNKNOWN_TYPE', text);
    }
    return undefined;
  }

  /** The servers that would take a replicant of this type now. */
  hosts(type: string): ServerRecord[] {
    return [...this.views.servers.values()].filter(({ id }) => this.welcomes(id, type));
  }

  choose(
    view: View | Pick<View, 'name' | 'type'>,
    having: readonly string[],
    not: readonly string[],
  ): string | undefined {
    const { name, type } = view;
    let free: string[] = [];
    for (const id of this.views.servers.keys()) {
      if (!having.includes(id) && !not.includes(id) && this.welcomes(id, type)) free.push(id);
    }
    free = free.filter((id) => !this.isNearlyFull(id));
    if (free.length <= 1) return free[0];
    free = least(free, (id) => this.neighbours(id, having));
    if (isCritical(view) && this.failures.size > 0) {
      free = least(free, (id) => Number(this.isCrowded(id, 'replicants')));
      free = least(free, (id) => this.failuresOf(id));
    }
    const drawn = byLot(name, free).slice(0, 'goal' in view ? DRAWN : undefined);
    return least(drawn, (id) => this.weight(id, 'replicants'))[0];
  }

  /** Counts the choice as load at once, so that a burst of choices spreads. */
  chooseLeader(name: string, servers: readonly string[]): string | undefined {
    const [server] = byLot(
      name,
      least(servers, (id) => this.weight(id, 'leaders')),
    );
    if (server !== undefined) this.plan(server, 'leaders');
    return server;
  }

  plan(server: string, what: keyof Load): void {
    if (!this.planned) this.clock.after(PLANNED_MS, () => (this.planned = undefined));
    tally((this.planned ??= new Map()), server)[what]++;
  }

  spare(view: View, servers: readonly string[], having: readonly string[]): string | undefined {
    let worst = least(servers, (id) => -this.neighbours(id, having));
    if (isCritical(view)) worst = least(worst, (id) => -this.failuresOf(id));
    return least(worst, (id) => -this.loadOf(id).replicants)[0];
  }

  private weight(server: string, what: keyof Load): number {
    return this.loadOf(server)[what] + (this.planned?.get(server)?.[what] ?? 0);
  }

  /** How many of `others` share the server's zone. */
  private neighbours(server: string, others: readonly string[]): number {
    const { servers } = this.views;
    const zone = servers.get(server)?.zone;
    return zone ? others.filter((other) => servers.get(other)?.zone === zone).length : 0;
  }
}

function tally(loads: Map<string, Load>, server: string): Load {
  let load = loads.get(server);
  if (!load) loads.set(server, (load = { leaders: 0, replicants: 0 }));
  return load;
}

/** All that tie for the lowest rank, in their order. */
function least(servers: readonly string[], rank: (server: string) => number): string[] {
  const ranks = servers.map(rank);
  const lowest = Math.min(...ranks);
  return servers.filter((_, i) => ranks[i] === lowest);
}

/** Shuffles by the agent's name, so that servers which choose alike do not all pick the same. */
function byLot(name: string, servers: readonly string[]): string[] {
  const lots = servers.map((id) => [digest(Buffer.from(`${name} ${id}`)), id] as const);
  return lots.sort((a, b) => a[0] - b[0]).map(([, id]) => id);
}
