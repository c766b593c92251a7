/** Finds a shard's keys by prefix and labels. It reads only stored rows, so it wakes nobody. */
import { compareKeys } from '../../storage/sorted-rows.js';
import { hasLabels, type Labels } from '../api/keys.js';
import type { KeyRecord } from './key-record.js';
import type { ShardRows } from './shard-rows.js';

export interface KeyQuery {
  /** The first key to look at. It is not before `prefix`. */
  from: string;
  prefix: string;
  labels: Labels;
  limit: number;
}

/** Without labels it may have a group of its own, which alone knows them. */
export type FoundKey = [key: string, labels: Labels | null];

export interface KeyPage {
  /** In order. It may be empty although more follow. */
  found: FoundKey[];
  /** The `from` of the next page, if there is one. */
  next: string | null;
}

export const MOST_KEYS_PER_PAGE = 256;
/** Bounds the work for one page, where labels are common and seldom occur together. */
const MOST_SEEKS = 1024;

/** The least key that follows this one. */
export function keyAfter(key: string): string {
  return `${key}\0`;
}

export function searchKeys(rows: ShardRows, query: KeyQuery): KeyPage {
  const { prefix, labels } = query;
  const { heads, next } =
    Object.keys(labels).length > 0 ? byLabels(rows, query) : inOrder(rows, query);
  rows.assertSound();
  const found = heads.flatMap(([key, head]): FoundKey[] => {
    if (!head || !key.startsWith(prefix)) return [];
    if (head.status === 'ended' || head.status === 'dormant') return [];
    if (head.status === 'moving' || head.status === 'moved') return [[key, null]];
    return hasLabels(head.labels ?? {}, labels) ? [[key, head.labels ?? {}]] : [];
  });
  return { found, next: next?.startsWith(prefix) ? next : null };
}

interface Candidates {
  heads: [key: string, head: KeyRecord | undefined][];
  next: string | undefined;
}

function inOrder(rows: ShardRows, { from, limit }: KeyQuery): Candidates {
  const heads = rows.heads(from, limit + 1);
  const [next] = heads[limit] ?? [];
  return { heads: heads.slice(0, limit), next };
}

/** The keys that have all the labels, and those whose labels the index does not hold. */
function byLabels(rows: ShardRows, query: KeyQuery): Candidates {
  const labelled = withAllLabels(rows, query);
  const elsewhere = rows.elsewhere(query.from, query.limit + 1);
  const keys = [...labelled.keys, ...elsewhere].sort(compareKeys);
  const ends = [labelled.next, keys[query.limit]].filter((key) => key !== undefined);
  const [next] = ends.sort(compareKeys);
  const known = keys.filter((key) => next === undefined || compareKeys(key, next) < 0);
  return { heads: known.map((key) => [key, rows.storedHead(key)]), next };
}

/** A leapfrog join: each label's index skips ahead to the others, so the rarest sets the pace. */
function withAllLabels(rows: ShardRows, { from, prefix, labels, limit }: KeyQuery) {
  const wanted = Object.entries(labels);
  const keys: string[] = [];
  let next = from;
  for (let seeks = 0, agreed = 0; seeks < MOST_SEEKS && keys.length < limit; seeks++) {
    const [name = '', value = ''] = wanted[seeks % wanted.length] ?? [];
    const [key] = rows.labelled(name, value, next, 1);
    if (!key?.startsWith(prefix)) return { keys, next: undefined };
    agreed = key === next ? agreed + 1 : 1;
    next = key;
    if (agreed < wanted.length) continue;
    keys.push(key);
    [next, agreed] = [keyAfter(key), 0];
  }
  return { keys, next };
}
