/**
 * The groups that this server has a replicant of, from creation to erasure. A copy is erased
 * if its agent is proven to have ended, if its leader drops it, or if it never served.
 */
import type { Agent } from '../agent/agent.js';
import { Shard } from '../agent/shard/shard.js';
import { notifyBackup } from '../agent/state-machine.js';
import type { Env } from '../base/env.js';
import type { Scope } from '../base/scope.js';
import type { GroupServices } from '../replication/group-services.js';
import { Group, resign } from '../replication/group.js';
import { tell } from '../replication/peer-protocol.js';
import { gidOfTable } from '../replication/replicant/shard-store.js';
import type { InitialSnapshot } from './lifecycle/initial-snapshot.js';
import { Replicant } from '../replication/replicant/replicant.js';
import type { View } from '../replication/view/view.js';
import type { Store } from '../storage/store.js';
import type { Metrics } from './metrics.js';
import type { ViewCache } from './names/view-cache.js';
import type { Placer } from './placement/placement.js';
import type { StoredData } from './startup/stored-data.js';
import { whereIs } from './startup/stored-data.js';
import { ReviewQueue } from './review-queue.js';

/** A replicant is made before its group's first view, which gets this long to appear. */
const FIRST_VIEW_MS = 60_000;
const RECHECK_MS = 5000;

export interface GroupTableParts {
  readonly id: string;
  readonly env: Env;
  readonly scope: Scope;
  readonly store: Store;
  readonly views: ViewCache;
  readonly placement: Pick<Placer, 'loadOf'>;
  readonly metrics: Pick<Metrics, 'note'>;
  readonly services: GroupServices;
}

export class GroupTable {
  private readonly groups = new Map<string, Group>();
  /** Those without a view, which wait for an orphan check. */
  private readonly possibleOrphans = new Set<Group>();
  /** Those that are kept although the name service lacks them, and have been reported. */
  private readonly kept = new WeakSet<Replicant>();
  private damaged: StoredData['damaged'] = new Map();
  readonly reviews: ReviewQueue;

  constructor(private readonly parts: GroupTableParts) {
    this.reviews = new ReviewQueue(parts.scope, (slice) => parts.services.soon(slice));
  }

  get(gid: string): Group | undefined {
    return this.groups.get(gid);
  }

  named(name: string): Group | undefined {
    const view = this.parts.views.get(name);
    return view && this.groups.get(view.gid);
  }

  all(): Iterable<Group> {
    return this.groups.values();
  }

  restore({ replicants, damaged }: StoredData): void {
    const { services, store } = this.parts;
    this.damaged = damaged;
    for (const { gid, storage, machine, view } of replicants) {
      this.add(new Replicant(services, gid, storage, machine, view));
      if (machine) notifyBackup(machine);
    }
    // The others are what a transfer or an erasure left when the server stopped.
    for (const table of store.tables()) {
      const gid = gidOfTable(table);
      if (this.get(gid)?.replicant.storage.meta.table !== table && !damaged.has(gid))
        store.dropTable(table);
    }
    store.onDamage = (table) => this.noteDamage(table);
  }

  /** Needs the views, to name the agents. */
  reportDamage(): void {
    const { parts, damaged } = this;
    const byGid = new Map(
      damaged.size > 0 ? [...parts.views.views.values()].map((view) => [view.gid, view]) : [],
    );
    for (const [gid, { name = byGid.get(gid)?.name, why }] of damaged) {
      const what = name === undefined ? `a replicant (${gid})` : `its replicant of agent "${name}"`;
      const view = byGid.get(gid);
      const ended = !view && parts.views.continuity.hasTombstone(gid);
      const outcome = view
        ? 'is rebuilt from the peers'
        : ended
          ? 'is erased, since its agent has ended'
          : 'is kept, since nothing shows what became of its agent';
      const text = `${whereIs(parts.store)} has damage in ${what}: ${why}. It is not served, and ${outcome}.`;
      parts.metrics.note('damage', name, text);
      if (ended || view?.members.every(({ server }) => server !== parts.id)) this.purge(gid);
    }
  }

  /** The replicant of a group, made blank if there is none. */
  ensure(gid: string, name: string, type: string): Group {
    const known = this.groups.get(gid);
    if (known) return known;
    this.purge(gid);
    const group = this.add(Replicant.blank(this.parts.services, gid, name, type));
    if (this.parts.views.continuity.hasTombstone(gid)) void this.checkOrphan(group);
    if (!group.view) this.scheduleOrphanCheck(group);
    return group;
  }

  /** The replicant of a new group, which holds its first snapshot. */
  create({ gid, name, type, chunks }: InitialSnapshot, built?: Agent): Group {
    const group = this.ensure(gid, name, type);
    try {
      group.replicant.install(chunks, built);
    } catch (error) {
      if (!group.replicant.machine) this.discard(group);
      throw error;
    }
    return group;
  }

  viewChanged(view: View | undefined, old: View | undefined, ended: boolean): void {
    if (old && old.gid !== view?.gid) {
      const former = this.groups.get(old.gid);
      if (former && ended) this.discard(former);
      else if (former) this.keep(former);
      if (ended) this.purge(old.gid);
    }
    if (!view) return;
    const group = this.groups.get(view.gid);
    // A start brings the views of all stored groups at once. Any other view is news.
    if (group) this.reviews.add(group, !old && group.replicant.seen ? group.urgency : 'now');
    else if (view.leader === this.parts.id) resign(this.parts.services, view);
  }

  /** A caller waits for the group to have a leader, so its members are to see to it first. */
  want({ gid, members }: View): void {
    const group = this.groups.get(gid);
    if (group) this.reviews.want(group);
    for (const { server } of members) tell(this.parts.services.peers.link(server), ['wanted', gid]);
  }

  /** For a copy whose view this server has missed. */
  noteTombstone(gid: string): void {
    const group = this.groups.get(gid);
    if (group && !group.view) this.discard(group);
  }

  /** After a change that may concern every group. */
  reviewAll(): void {
    for (const group of this.groups.values()) this.reviews.add(group, group.urgency, true);
    const { id, views, placement } = this.parts;
    if (placement.loadOf(id).leaders === 0) return;
    for (const view of views.views.values()) {
      if (view.leader === id && !this.groups.has(view.gid)) resign(this.parts.services, view);
    }
  }

  /** Finds the replicants of agents that ended while this server was not watching. */
  sweep(): void {
    const { continuity } = this.parts.views;
    for (const group of [...this.groups.values()].filter(({ view }) => !view)) {
      const { gid, seen } = group.replicant;
      if (continuity.fateOf({ gid, revision: seen?.revision ?? 0 }) === 'ended')
        this.discard(group);
      else if (seen) this.keep(group);
      else this.scheduleOrphanCheck(group);
    }
  }

  readonly discard = (group: Group): void => {
    const { replicant } = group;
    if (this.groups.get(replicant.gid) !== group) return;
    this.groups.delete(replicant.gid);
    group.close();
    replicant.storage.erase();
  };

  close(): void {
    for (const group of this.groups.values()) group.close();
  }

  private add(replicant: Replicant): Group {
    const group = new Group(this.parts.services, replicant, this.discard);
    this.groups.set(replicant.gid, group);
    return group;
  }

  /** Keeps a copy whose agent may have ended, or may have been forgotten. It does not serve. */
  private keep(group: Group): void {
    const { replicant } = group;
    group.close();
    this.add(replicant);
    // With its revision, a later mark would pass for proof that the agent has ended.
    if (replicant.seen) replicant.see({ ...replicant.seen, revision: 0 });
    if (this.kept.has(replicant)) return;
    this.kept.add(replicant);
    const { store, env } = this.parts;
    env.log.warn(
      `${whereIs(store)} holds a copy of agent "${replicant.name}" that the name service does not know, and nothing proves that it ended. It is kept, and not served. ` +
        'If the name service is back from an old copy, stop the servers and run `darx rebuild-names`.',
    );
  }

  /** A shard's rows are checked as they are read. The copy stays on disk until a sound one replaces it. */
  private noteDamage(table: string): void {
    const { id, store, metrics, services } = this.parts;
    const group = this.get(gidOfTable(table));
    const machine = group?.replicant.machine;
    if (!(machine instanceof Shard) || group?.replicant.storage.meta.table !== table) return;
    const { gid, name } = group.replicant;
    const why = 'a row fails its checksum';
    machine.rows.damaged = group.replicant.damaged = true;
    this.groups.delete(gid);
    this.damaged.set(gid, { name, why, keys: ['view'] });
    group.close();
    const text = `${whereIs(store)} has damage in its replicant of "${name}": ${why}. It is not served, and is rebuilt from the peers.`;
    metrics.note('damage', name, text);
    const { view } = group;
    if (view?.leader === id) resign(services, view);
  }

  private purge(gid: string): void {
    const { store } = this.parts;
    const keys = this.damaged.get(gid)?.keys;
    if (!keys) return;
    this.damaged.delete(gid);
    for (const key of ['meta', ...keys]) store.remove(gid, key);
    for (const table of store.tables()) if (gidOfTable(table) === gid) store.dropTable(table);
  }

  /** An orphan is a copy that no view lists. One timer serves all, since every new replicant is without a view for a moment. */
  private scheduleOrphanCheck(group: Group): void {
    if (this.possibleOrphans.size === 0)
      this.parts.scope.after(FIRST_VIEW_MS, () => this.runOrphanChecks(new Set()));
    this.possibleOrphans.add(group);
  }

  private runOrphanChecks(due: Set<Group>): void {
    for (const group of due) {
      this.possibleOrphans.delete(group);
      void this.checkOrphan(group);
    }
    for (const group of this.possibleOrphans) if (group.view) this.possibleOrphans.delete(group);
    const next = new Set(this.possibleOrphans);
    if (next.size > 0) this.parts.scope.after(FIRST_VIEW_MS, () => this.runOrphanChecks(next));
  }

  private async checkOrphan(group: Group): Promise<void> {
    const { views, scope } = this.parts;
    const { replicant } = group;
    const settled = (): boolean => !!group.view || group.role.kind === 'closed' || scope.closed;
    if (settled()) return;
    try {
      if ((await views.fetch(replicant.name))?.gid === replicant.gid || settled()) return;
      // A copy that no leader has fed holds nothing that was acknowledged.
      const unused = !replicant.machine || (replicant.promised === 0 && !replicant.seen);
      if (unused || views.continuity.hasTombstone(replicant.gid)) this.discard(group);
      else this.keep(group);
    } catch {
      scope.after(RECHECK_MS, () => void this.checkOrphan(group));
    }
  }
}
