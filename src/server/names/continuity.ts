/**
 * Tells an agent that has ended from one that the name service has forgotten. Revisions cannot: in a
 * service that is back from an old copy, any write raises them again. Two kinds of record can.
 *
 * A **tombstone** is written before a view is removed, and proves that its agent ended.
 *
 * A **mark** is a count that a server raises soon after views have changed, and keeps on its disk. A
 * service with a lower count is an old copy. One with that count has had every view that the server
 * saw before the mark, so such a view is missing only if it was removed. A tombstone is therefore
 * needed only until all servers have a later mark.
 */
import { invariant } from '../../base/assert.js';
import type { Env } from '../../base/env.js';
import { pack, unpack } from '../../base/pack.js';
import { randomId } from '../../base/random.js';
import type { NameRecord, NameService } from '../../naming/name-service.js';
import type { View } from '../../replication/view/view.js';
import type { Store } from '../../storage/store.js';
import { saveMemory, type Memory } from '../startup/stored-data.js';
import {
  GAP_KEY,
  MARK_PREFIX,
  SERVER_PREFIX,
  TOMBSTONE_PREFIX,
  type Mark,
  type ServerRecord,
} from './name-keys.js';

/** One mark serves all the changes of this time. */
const MARK_DELAY_MS = 2000;
/** For servers that are away. */
export const MOST_TOMBSTONES = 10_000;

/** Why the name service lacks a view. */
export type Fate = 'ended' | 'forgotten' | 'unknown';

export interface ContinuityParts {
  /** Its clock stops with the server. */
  env: Env;
  id: string;
  cluster: string;
  names: NameService;
  store: Store;
  memory: Memory | undefined;
}

interface Copy {
  readonly mismatch: string | undefined;
  get(name: string): View | undefined;
}

export class Continuity {
  private readonly memory: Memory;
  /** By group id, oldest first. */
  private readonly tombstones = new Map<string, { name: string; revision: number }>();
  /** The groups whose tombstones were removed last. A late request can still make a copy of one. */
  private readonly pruned = new Set<string>();
  private readonly marks = new Map<string, Mark & { revision: number }>();
  private readonly servers = new Map<string, { marks: boolean; revision: number }>();
  /** Before this revision a view may have been removed whose tombstone is missing. */
  private gap = 0;
  /** The latest change that calls for a mark. */
  private changedAt = 0;
  private due = false;

  constructor(
    private readonly parts: ContinuityParts,
    private readonly copy: Copy,
  ) {
    const { env, cluster, memory } = parts;
    this.memory =
      memory?.cluster === cluster
        ? memory
        : { cluster, writer: randomId(env.random, 12), count: 0, vouched: 0, lastEnded: null };
  }

  /** Takes in all that the service holds. False if that lacks a mark or a tombstone that it had. */
  load(records: NameRecord[]): boolean {
    for (const map of [this.tombstones, this.marks, this.servers]) map.clear();
    this.gap = 0;
    for (const { key, value, revision } of records.toSorted((a, b) => a.revision - b.revision))
      this.take(key, value, revision);
    const { count, lastEnded } = this.memory;
    if ((this.ownMark?.count ?? 0) < count) return false;
    return !lastEnded || this.fateOf(lastEnded) !== 'forgotten';
  }

  /** The service that was loaded is the one to follow from here on. */
  accept(): void {
    const ended = [...this.tombstones].map(([gid, { revision }]) => ({ gid, revision }));
    const lastEnded = ended.at(-1) ?? null;
    this.remember({ vouched: this.vouched, lastEnded });
    this.noteMixed();
  }

  /** A change that the watch brings. */
  change(key: string, value: Uint8Array | undefined, revision: number): void {
    this.take(key, value, revision);
    if (!value || key === GAP_KEY) return;
    if (key.startsWith(SERVER_PREFIX)) this.noteMixed();
    if (key.startsWith(TOMBSTONE_PREFIX)) {
      this.remember({ lastEnded: { gid: key.slice(TOMBSTONE_PREFIX.length), revision } });
    } else if (key === MARK_PREFIX + this.parts.id) {
      const { ownMark } = this;
      invariant(ownMark, 'a mark that the watch brings is kept');
      if (ownMark.writer !== this.memory.writer) return;
      // The swap's answer would not do: it may come from an old copy that is not yet found out.
      this.remember({ count: ownMark.count, vouched: revision, mixed: this.mixed });
      this.prune().catch(() => {});
    }
  }

  /** Schedules a mark that covers the change of this revision. */
  noteChange(revision: number): void {
    this.changedAt = Math.max(this.changedAt, revision);
    if (this.due) return;
    this.due = true;
    this.parts.env.clock.after(MARK_DELAY_MS, async () => {
      const behind = (): boolean => this.changedAt > this.memory.vouched && !this.copy.mismatch;
      if (behind() && this.servers.has(this.parts.id)) await this.mark().catch(() => {});
      this.due = false;
      if (behind()) this.noteChange(this.changedAt);
    });
  }

  async mark(): Promise<void> {
    const { id, names, store } = this.parts;
    const { writer, vouched } = this.memory;
    // Others remove tombstones on the strength of this mark, so a crash must not take it back.
    await new Promise<void>((resolve) => store.afterSync(resolve));
    if (this.copy.mismatch) return;
    const { count = 0, revision = 0, vouched: before = 0 } = this.ownMark ?? {};
    const mark: Mark = { writer, count: count + 1, vouched: Math.max(vouched, before) };
    await names.swap(MARK_PREFIX + id, revision, pack(mark));
  }

  /** To be awaited before the view is removed. */
  writeTombstone({ gid, name, revision }: View): Promise<void> {
    return this.writeAfter(revision, TOMBSTONE_PREFIX + gid, Buffer.from(name));
  }

  /** Says that some view which has been removed by now may have no tombstone. */
  admitGap(): Promise<void> {
    return this.writeAfter(Infinity, GAP_KEY, Uint8Array.of(1));
  }

  hasTombstone(gid: string): boolean {
    return this.tombstones.has(gid) || this.pruned.has(gid);
  }

  /** Of a group that this server saw at `revision`, and that the service lacks. 0 proves nothing. */
  fateOf({ gid, revision }: { gid: string; revision: number }): Fate {
    if (this.tombstones.has(gid)) return 'ended';
    if (revision === 0) return 'unknown';
    if (revision < this.vouched) return 'ended';
    return this.wouldHaveTombstone(revision) ? 'forgotten' : 'unknown';
  }

  /** Of a group whose view the watch shows being removed: by a server, or else by hand. */
  fateOfRemoved(gid: string): Fate {
    if (this.tombstones.has(gid) || this.mixed) return 'ended';
    return this.gap > this.vouched ? 'unknown' : 'forgotten';
  }

  private get ownMark(): (Mark & { revision: number }) | undefined {
    return this.marks.get(this.parts.id);
  }

  /** The service has had every view that this server saw before this revision. */
  private get vouched(): number {
    return this.ownMark?.writer === this.memory.writer ? this.memory.vouched : 0;
  }

  /** A server of release 1, which writes no tombstones, if there is one. */
  get outdatedServer(): string | undefined {
    for (const [id, { marks }] of this.servers) if (!marks) return id;
    return undefined;
  }

  private get mixed(): boolean {
    return this.outdatedServer !== undefined;
  }

  /** Whether an agent that ended after this revision is sure to have its tombstone still. */
  private wouldHaveTombstone(revision: number): boolean {
    const { ownMark, vouched } = this;
    // Tombstones are kept for registered servers only.
    const registeredAt = this.servers.get(this.parts.id)?.revision ?? Infinity;
    if (ownMark?.writer !== this.memory.writer || revision < registeredAt) return false;
    // A mark that claims more than the disk does is from a later copy of that disk.
    return ownMark.vouched <= vouched && this.gap <= vouched && !this.mixed && !this.memory.mixed;
  }

  private take(key: string, value: Uint8Array | undefined, revision: number): void {
    const rest = key.slice(key.indexOf('/') + 1);
    if (key === GAP_KEY) this.gap = value ? revision : 0;
    else if (key.startsWith(TOMBSTONE_PREFIX)) {
      this.tombstones.delete(rest);
      if (value) this.tombstones.set(rest, { name: Buffer.from(value).toString(), revision });
      else if (this.pruned.add(rest).size > MOST_TOMBSTONES)
        this.pruned.delete(this.pruned.values().next().value!);
    } else if (key.startsWith(MARK_PREFIX)) {
      if (value) this.marks.set(rest, { ...unpack<Mark>(value), revision });
      else this.marks.delete(rest);
    } else if (key.startsWith(SERVER_PREFIX)) {
      if (value) this.servers.set(rest, { marks: !!unpack<ServerRecord>(value).marks, revision });
      else this.servers.delete(rest);
    }
  }

  /** A server that writes no tombstones may end agents and leave for good while this one is away. */
  private noteMixed(): void {
    if (this.mixed && !this.memory.mixed) this.remember({ mixed: true });
  }

  private remember(changes: Partial<Memory>): void {
    saveMemory(this.parts.store, Object.assign(this.memory, changes));
  }

  /** Removes the tombstones that no server needs, and the oldest of too many. */
  private async prune(): Promise<void> {
    const needs = [...this.servers.keys()].map((id) => this.marks.get(id)?.vouched ?? 0);
    const neededFrom = Math.min(...needs);
    const spent = [...this.tombstones].filter(
      ([gid, { name }]) => this.copy.get(name)?.gid !== gid,
    );
    const needless = spent.filter(([, { revision }]) => revision < neededFrom).length;
    const excess = spent.length - MOST_TOMBSTONES;
    if (excess > needless) await this.admitGap();
    const removals = spent
      .slice(0, Math.max(needless, excess))
      .map(([gid, { revision }]) =>
        this.parts.names.swap(TOMBSTONE_PREFIX + gid, revision, undefined),
      );
    await Promise.all(removals);
  }

  /** Writes the key, unless it has been written after `revision`. */
  private async writeAfter(revision: number, key: string, value: Uint8Array): Promise<void> {
    for (let expected = 0; expected <= revision;) {
      const { swapped, record } = await this.parts.names.swap(key, expected, value);
      if (swapped) return;
      expected = record?.revision ?? 0;
    }
  }
}
