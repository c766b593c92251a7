/** Chooses servers: by zone first, so that a group survives the loss of one, and then by load. */
import type { Clock } from '../base/clock.js';
import { digest } from '../base/digest.js';
import type { Peers } from '../membership/peers.js';
import type { Placement } from '../replication/site.js';
import type { View } from '../replication/view.js';
import type { Directory, ServerRecord } from './directory.js';

export interface Load {
  leaders: number;
  replicants: number;
}

/** How long a choice counts as load, while its view is on the way. */
const PLANNED_MS = 500;

export class Placer implements Placement {
  /** Servers that have said that they are shutting down. */
  readonly stopping = new Set<string>();
  private readonly loads = new Map<string, Load>();
  private planned: Map<string, Load> | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly directory: Directory,
    private readonly peers: Peers,
  ) {}

  loadOf(server: string): Load {
    return tally(this.loads, server);
  }

  count(view: View | undefined, sign: 1 | -1): void {
    if (!view) return;
    this.loadOf(view.leader).leaders += sign;
    for (const { server } of view.members) this.loadOf(server).replicants += sign;
  }

  welcomes(server: string, type: string): boolean {
    return (
      this.peers.state(server) === 'up' &&
      !this.isDraining(server) &&
      !this.isStopping(server) &&
      this.versionAt(server, type) > 0
    );
  }

  isDraining(server: string): boolean {
    return this.directory.servers.get(server)?.draining ?? false;
  }

  isStopping(server: string): boolean {
    return this.stopping.has(server);
  }

  versionAt(server: string, type: string): number {
    return this.directory.servers.get(server)?.types.find(([name]) => name === type)?.[1] ?? 0;
  }

  /** The servers that would take a replicant of this type now. */
  hosts(type: string): ServerRecord[] {
    return [...this.directory.servers.values()].filter(({ id }) => this.welcomes(id, type));
  }

  choose(
    { name, type }: Pick<View, 'name' | 'type'>,
    having: readonly string[],
    not: readonly string[],
  ): string | undefined {
    const free = this.hosts(type).filter(({ id }) => !having.includes(id) && !not.includes(id));
    const ranks = free.map(
      ({ id }) => [id, this.neighbours(id, having), this.weight(id, 'replicants')] as const,
    );
    return least(name, ranks);
  }

  /** Counts the choice as load at once, so that a burst of choices spreads. */
  chooseLeader(name: string, servers: readonly string[]): string | undefined {
    const server = least(
      name,
      servers.map((id) => [id, 0, this.weight(id, 'leaders')]),
    );
    if (server !== undefined) this.plan(server, 'leaders');
    return server;
  }

  plan(server: string, what: keyof Load): void {
    if (!this.planned) this.clock.after(PLANNED_MS, () => (this.planned = undefined));
    tally((this.planned ??= new Map()), server)[what]++;
  }

  byLoad(servers: readonly string[]): string[] {
    const crowd = (id: string): number => this.neighbours(id, servers);
    const load = (id: string): number => this.loadOf(id).replicants;
    return [...servers].sort((a, b) => crowd(b) - crowd(a) || load(b) - load(a));
  }

  private weight(server: string, what: keyof Load): number {
    return this.loadOf(server)[what] + (this.planned?.get(server)?.[what] ?? 0);
  }

  /** How many of `others` share the server's zone. */
  private neighbours(server: string, others: readonly string[]): number {
    const { servers } = this.directory;
    const zone = servers.get(server)?.zone;
    return zone ? others.filter((other) => servers.get(other)?.zone === zone).length : 0;
  }
}

function tally(loads: Map<string, Load>, server: string): Load {
  let load = loads.get(server);
  if (!load) loads.set(server, (load = { leaders: 0, replicants: 0 }));
  return load;
}

/** Ties fall by the agent's name, so that servers which choose alike do not all pick the same. */
function least(name: string, ranks: (readonly [string, number, number])[]): string | undefined {
  const lot = (server: string): number => digest(Buffer.from(`${name} ${server}`));
  const before = (a: (typeof ranks)[0], b: typeof a): boolean =>
    (a[1] - b[1] || a[2] - b[2] || lot(a[0]) - lot(b[0])) < 0;
  return ranks.reduce((best, one) => (before(one, best!) ? one : best), ranks[0])?.[0];
}
