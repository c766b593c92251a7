/** The shards of each type, as this server has seen them. A type has shards once its first is active. */
import { splitName } from '../../agent/api/keys.js';
import type { KeyPage, KeyQuery } from '../../agent/shard/key-search.js';
import {
  countOf,
  evenRanges,
  hashOf,
  isShardName,
  owns,
  typeOfShard,
  shardName,
  type HashRange,
} from '../../agent/shard/shard-name.js';
import { DarxError } from '../../base/errors.js';
import type { View } from '../../replication/view/view.js';
import { compareKeys, sortedRows, type SortedRows } from '../../storage/sorted-rows.js';
import type { ViewCache } from './view-cache.js';

export class ShardMap {
  private readonly types = new Map<string, Map<string, View>>();
  /** The types whose first shard the watch has shown active, and with it all that came before. */
  private readonly watched = new Set<string>();
  /** By type, the keys of the agents that are named `Type/key` and have groups of their own. */
  private readonly own = new Map<string, SortedRows<null>>();

  constructor(private readonly views: Pick<ViewCache, 'get' | 'fetch' | 'revision'>) {}

  viewChanged(view: View | undefined, old: View | undefined): void {
    this.noteOwnKey(old, false);
    this.noteOwnKey(view, true);
    if (old?.range) this.types.get(old.type)?.delete(old.name);
    if (!view?.range) return;
    this.types.set(view.type, (this.types.get(view.type) ?? new Map()).set(view.name, view));
  }

  /** Those of all types, by name. */
  names(): string[] {
    return [...this.types.values()].flatMap((shards) => [...shards.keys()]).sort();
  }

  /** Those that a type has, even if one is lost. */
  namesOf(type: string): string[] {
    return this.rangesOf(type).map(([from]) => shardName(type, from));
  }

  /** The others are made after the first, so any of them tells their number if that is lost. */
  rangesOf(type: string): HashRange[] {
    const [other] = this.types.get(type)?.values() ?? [];
    const view = this.views.get(shardName(type, 0)) ?? other;
    return view?.range && !view.dormant ? evenRanges(countOf(view.range)) : [];
  }

  /** The types that have shards, or agents named `Type/key`, in order. */
  keyedTypes(): string[] {
    const sharded = [...this.types.keys()].filter((type) => this.rangesOf(type).length > 0);
    return [...new Set([...sharded, ...this.own.keys()])].sort(compareKeys);
  }

  ownKeys(type: string, { from, prefix, limit }: KeyQuery): KeyPage {
    const found: KeyPage['found'] = [];
    for (const key of this.own.get(type)?.keys(from) ?? []) {
      if (!key.startsWith(prefix)) break;
      if (found.length === limit) return { found, next: key };
      found.push([key, null]);
    }
    return { found, next: null };
  }

  /** The first shard of a type, once all the others have been made. */
  first(type: string): View | undefined {
    const view = this.views.get(shardName(type, 0));
    return view?.dormant ? undefined : view;
  }

  knowsNamesOf(type: string): boolean {
    if (this.watched.has(type)) return true;
    const first = this.first(type);
    return first !== undefined && first.revision <= this.views.revision && !!this.watched.add(type);
  }

  /** The shard that owns a name of the form `Type/key`. */
  of(name: string): View | undefined {
    const parts = splitName(name);
    const shards = parts && this.types.get(parts.type);
    if (!shards || !this.first(parts.type)) return undefined;
    const hash = hashOf(parts.key);
    for (const view of shards.values()) if (view.range && owns(view.range, hash)) return view;
    return undefined;
  }

  /** As `of`, by the word of the name service. Rejects with AGENT_LOST if the type lacks that shard. */
  async fetch(name: string): Promise<View | undefined> {
    if (isShardName(name)) return this.fetchFirst(typeOfShard(name)).then(() => undefined);
    const parts = splitName(name);
    const first = parts && (await this.fetchFirst(parts.type));
    if (!parts || !first?.range || first.dormant) return undefined;
    const hash = hashOf(parts.key);
    const [from = 0] = evenRanges(countOf(first.range)).find((range) => owns(range, hash)) ?? [];
    const shard = this.of(name)?.name ?? shardName(parts.type, from);
    const view = await this.views.fetch(shard);
    if (view) return view;
    throw missingShard(shard);
  }

  /** Rejects with AGENT_LOST if the type has other shards and not this one. */
  async fetchFirst(type: string): Promise<View | undefined> {
    const hasOthers = this.rangesOf(type).length > 1;
    const first = await this.views.fetch(shardName(type, 0));
    if (!first && hasOthers) throw missingShard(shardName(type, 0));
    return first;
  }

  private noteOwnKey(view: View | undefined, exists: boolean): void {
    const parts = view && !view.dormant ? splitName(view.name) : undefined;
    if (!parts || parts.type !== view?.type) return;
    const keys = this.own.get(parts.type) ?? sortedRows();
    if (exists) keys.set(parts.key, null);
    else keys.delete(parts.key);
    if (keys.size > 0) this.own.set(parts.type, keys);
    else this.own.delete(parts.type);
  }
}

export function missingShard(name: string): DarxError {
  const text = `The shard "${name}" is lost with all its agents. \`darx terminate ${name}\` puts an empty one in its place, into which a backup can be restored.`;
  return new DarxError('AGENT_LOST', text);
}
