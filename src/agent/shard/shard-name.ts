/**
 * The keyed agents of a type live in its shards. Each shard owns a range of the keys' hashes, and is
 * named by its type and the start of that range. This is a stored format.
 */
import { digest } from '../../base/digest.js';

const PREFIX = 'darx.shard/';
const SHARD_NAME = /^darx\.shard\/[^/]+\/[0-9a-f]{8}$/;
const HASHES = 2 ** 32;

/** The hashes from `from` up to, and without, `until`. */
export type HashRange = readonly [from: number, until: number];

export function hashOf(key: string): number {
  return Math.floor(digest(Buffer.from(key)) / 2 ** 21);
}

export function owns([from, until]: HashRange, hash: number): boolean {
  return from <= hash && hash < until;
}

export function shardName(type: string, from: number): string {
  return `${PREFIX}${type}/${from.toString(16).padStart(8, '0')}`;
}

export function isShardName(name: string): boolean {
  return name.startsWith(PREFIX) && SHARD_NAME.test(name);
}

export function typeOfShard(name: string): string {
  return name.slice(PREFIX.length, name.lastIndexOf('/'));
}

/** The ranges of so many shards of one size. */
export function evenRanges(count: number): HashRange[] {
  const start = (i: number): number => Math.floor((i * HASHES) / count);
  return Array.from({ length: count }, (_, i) => [start(i), start(i + 1)]);
}

/** How many shards a type was made with, given the range of its first. */
export function countOf([from, until]: HashRange): number {
  return Math.round(HASHES / (until - from));
}
