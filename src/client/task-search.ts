/**
 * `darx.tasks()`. Each shard of a type gives its keys in order, a page at a time, and a server gives
 * the keys that have groups of their own. The client merges them, so an agent that is promoted
 * meanwhile is seen at least once, and comes out once.
 */
import { checkLabels, hasLabels, keyedTypeOf, type Labels } from '../agent/api/keys.js';
import type { TaskClass } from '../agent/api/task-shell.js';
import {
  keyAfter,
  MOST_KEYS_PER_PAGE,
  type FoundKey,
  type KeyPage,
  type KeyQuery,
} from '../agent/shard/key-search.js';
import { hasCode } from '../base/assert.js';
import { checkKeys, checkName, checkNumber, invalid } from '../base/check.js';
import { DarxError } from '../base/errors.js';
import { compareKeys } from '../storage/sorted-rows.js';
import { perform, type Operation } from './operation.js';
import type { Router } from './router.js';
import type { KeyedTask } from './status.js';

export interface TaskQuery {
  /** Without it, all types, one after another. */
  type?: TaskClass | string | undefined;
  /** Only keys that begin with this. */
  prefix?: string | undefined;
  /** Only agents that have all of these. */
  labels?: Labels | undefined;
  /** Only keys that follow this one, to go on where an earlier listing ended. It needs `type`. */
  after?: string | undefined;
  /** Bounds each wait for a page. By default the cluster may be out of reach for `unavailableMs`. */
  timeoutMs?: number | undefined;
  /** Ends the listing with ABORTED. */
  signal?: AbortSignal | undefined;
}

/** Pages start small, since many callers stop early, and double. */
const FIRST_PAGE_KEYS = 16;
/** About how many keys the client holds, however many shards there are. */
const HELD_KEYS = 4096;
const GROUPS_ASKED_AT_ONCE = 64;

type Ask = <T>(work: (operation: Operation) => Promise<T>) => Promise<T>;
type Filter = Omit<KeyQuery, 'limit'>;

/** What has been read of one ordered run of keys, and not yet given out. */
interface Source extends KeyPage {
  read(query: KeyQuery, operation: Operation): Promise<KeyPage>;
}

/** @internal */
export async function* searchTasks(router: Router, query: TaskQuery): AsyncGenerator<KeyedTask> {
  const filter = checkQuery(query);
  const { timeoutMs, signal } = query;
  const only = query.type === undefined ? null : keyedTypeOf(query.type);
  const what = 'The listing of agents';
  const ask: Ask = (work) => perform(router, what, { timeoutMs, signal }, work).catch(explain);
  for (const [type, shards] of await ask((op) => router.ask('keyedTypes', { type: only }, op))) {
    const readers: Source['read'][] = [
      ...shards.map(
        (shard): Source['read'] =>
          (page, op) =>
            router.askLeader(shard, 'keys', page, op),
      ),
      (page, op) => router.ask('ownKeys', { ...page, type }, op),
    ];
    for await (const found of merge(readers, filter, ask)) {
      for (const [key, labels] of await withLabels(router, type, found, ask)) {
        if (signal?.aborted)
          throw new DarxError('ABORTED', `${what} was aborted.`, { cause: signal.reason });
        if (labels && hasLabels(labels, filter.labels))
          yield { name: `${type}/${key}`, type, key, labels };
      }
    }
  }
}

function checkQuery(query: TaskQuery): Filter {
  const known = ['type', 'prefix', 'labels', 'after', 'timeoutMs', 'signal'];
  checkKeys('Search options', query, known);
  const { type, prefix = '', labels = {}, after = '', timeoutMs, signal } = query;
  if (prefix !== '') checkName('A prefix', prefix);
  if (after !== '') checkName('The key in "after"', after);
  if (after !== '' && type === undefined)
    throw new DarxError('INVALID_ARGUMENT', '"after" is a key of one type. Give that type too.');
  if (timeoutMs !== undefined && timeoutMs !== Infinity) checkNumber('timeoutMs', timeoutMs, 0);
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw invalid('signal', 'an AbortSignal', signal);
  const from = after !== '' && compareKeys(after, prefix) >= 0 ? keyAfter(after) : prefix;
  return { from, prefix, labels: checkLabels(labels) };
}

/** Gives each key once, in order, a few at a time. */
async function* merge(readers: Source['read'][], filter: Filter, ask: Ask) {
  const sources = readers.map((read): Source => ({ read, found: [], next: filter.from }));
  const longest = Math.min(MOST_KEYS_PER_PAGE, Math.ceil(HELD_KEYS / sources.length));
  for (let limit = FIRST_PAGE_KEYS; ; limit *= 2) {
    limit = Math.min(limit, longest);
    const refill = async (source: Source, operation: Operation): Promise<void> => {
      if (source.next === null || source.found.length > limit / 2) return;
      const { found, next } = await source.read({ ...filter, from: source.next, limit }, operation);
      Object.assign(source, { found: [...source.found, ...found], next });
    };
    await ask((operation) => Promise.all(sources.map((source) => refill(source, operation))));
    // From this key on, some source has yet to be heard.
    const [horizon] = sources.flatMap(({ next }) => next ?? []).sort(compareKeys);
    const ready = new Map<string, Labels | null>();
    for (const { found } of sources) {
      const due = found.filter(([key]) => horizon === undefined || compareKeys(key, horizon) < 0);
      for (const [key, labels] of found.splice(0, due.length))
        ready.set(key, ready.get(key) ?? labels);
    }
    const sorted = [...ready].sort(([a], [b]) => compareKeys(a, b));
    while (sorted.length > 0) yield sorted.splice(0, GROUPS_ASKED_AT_ONCE);
    if (horizon === undefined) return;
  }
}

/** Asks the agents that have groups of their own. One that is gone, or of another type, gets no labels. */
async function withLabels(router: Router, type: string, found: FoundKey[], ask: Ask) {
  if (found.every(([, labels]) => labels)) return found;
  const complete = async ([key, labels]: FoundKey, operation: Operation): Promise<FoundKey> => {
    try {
      if (labels) return [key, labels];
      const agent = await router.askLeader(`${type}/${key}`, 'labels', {}, operation);
      return [key, agent?.type === type ? agent.labels : null];
    } catch (error) {
      if (hasCode(error, 'UNKNOWN_AGENT')) return [key, null];
      throw error;
    }
  };
  return ask((operation) => Promise.all(found.map((one) => complete(one, operation))));
}

function explain(error: unknown): never {
  if (!hasCode(error, 'UNSUPPORTED')) throw error;
  const text = 'Cannot list keyed agents: they need every server to be upgraded.';
  throw new DarxError('UNSUPPORTED', text, { cause: error });
}
