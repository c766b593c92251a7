/**
 * A shard's table. Changes gather in memory and are written together, with the header, when a batch
 * closes, so the table always stands at the end of a batch. This is a stored format:
 *
 *     a<key>                      the packed {@link KeyRecord}
 *     p<n>.<key>                  part n of its chunks and entries, once they outgrow that row
 *     d<due time><key>            the index of due times
 *     l<name>\0<value>\0<key>     the index of labels
 *     j<n>                        the {@link Journal}: what the latest batches did to the records
 *     c<index>                    keys that changed before those batches, the last of them at this entry
 *     h                           the packed header
 */
import { invariant } from '../../base/assert.js';
import { DarxError } from '../../base/errors.js';
import { pack, unpack } from '../../base/pack.js';
import type { Table } from '../../storage/store.js';
import { hasLabels, type Labels } from '../api/keys.js';
import { GuardedTable } from './guarded-table.js';
import { joined, Journal } from './journal.js';
import { decodeRecord, type KeyRecord } from './key-record.js';
import type { DueAt, KeyStatus } from './shard-entry.js';

/** A record's row is written whole at each change, so a longer body moves to a row of its own. */
const LONGEST_BODY_BYTES = 2048;
const NOTHING = new Uint8Array(0);
/** In the index, an agent that may have a group of its own has this label, which no user's can. */
const ELSEWHERE: Labels = { '': '' };

const hex = (number: number): string => number.toString(16).padStart(NUMBER_DIGITS, '0');
const NUMBER_DIGITS = 12;
const LATEST_DUE_TIME = 16 ** NUMBER_DIGITS - 1;

/** The place of an agent in the index of due times. */
export function dueRow(dueAt: number, key: string): string {
  return `d${hex(Math.min(LATEST_DUE_TIME, Math.max(0, Math.ceil(dueAt))))}${key}`;
}

interface Change {
  readonly before: KeyRecord | undefined;
  after: KeyRecord | undefined;
  /** Whether `after` has none of the parts of `before`. */
  replaced: boolean;
  /** The entries that follow its body. */
  added: Uint8Array[];
}

export class ShardRows {
  /** Each is told of a key just before its rows change. */
  readonly readers = new Set<{ preserve(key: string): void }>();
  private readonly changes = new Map<string, Change>();
  private readonly table: GuardedTable;
  private readonly journal: Journal;

  constructor(table: Table) {
    this.table = new GuardedTable(table);
    this.journal = new Journal(this.table);
  }

  /** Once true, nothing that has been read is to be trusted. */
  get damaged(): boolean {
    return this.table.damaged;
  }

  set damaged(damaged: boolean) {
    this.table.damaged = damaged;
  }

  get journalBytes(): number {
    return this.journal.bytes;
  }

  /** With the changes of the open batch. Its body may lack the earlier parts. */
  head(key: string): KeyRecord | undefined {
    const change = this.changes.get(key);
    return change ? change.after : this.storedHead(key);
  }

  /** With the changes of the open batch, and all parts in its body. */
  record(key: string): KeyRecord | undefined {
    const change = this.changes.get(key);
    return change ? this.whole(key, change.after, change.added) : this.storedRecord(key);
  }

  /** As the last batch left it. Its body may lack the earlier parts. */
  storedHead(key: string): KeyRecord | undefined {
    return this.journal.get(key);
  }

  /** As the last batch left it, with all parts in its body. */
  storedRecord(key: string): KeyRecord | undefined {
    return this.whole(key, this.storedHead(key), []);
  }

  append(key: string, entry: Uint8Array, dueAt: DueAt, labels: Labels | undefined): void {
    const { after, added } = this.change(key);
    if (this.damaged) return;
    invariant(after, 'an agent has a snapshot before it has entries');
    added.push(entry);
    after.items++;
    after.bytes += entry.length;
    after.dueAt = dueAt;
    if (labels) after.labels = labels;
  }

  mark(key: string, status: KeyStatus, dueAt: DueAt): void {
    const { after } = this.change(key);
    if (after) Object.assign(after, { status, dueAt });
  }

  replace(key: string, record: KeyRecord | undefined): void {
    Object.assign(this.change(key), { after: record, replaced: true, added: [] });
  }

  /**
   * Writes the changes of the batch that ends at this entry, or else those of a snapshot, for which the
   * journal must be empty. Returns by how many the live agents have grown.
   */
  flush(lastIndex?: number): number {
    for (const reader of this.readers) for (const key of this.changes.keys()) reader.preserve(key);
    let growth = 0;
    for (const [key, change] of this.damaged ? [] : this.changes) {
      growth += Number(change.after?.status === 'live') - Number(change.before?.status === 'live');
      this.write(key, change, lastIndex !== undefined);
    }
    this.changes.clear();
    this.journal.seal(lastIndex);
    return growth;
  }

  /** Empties the journal. It may be called in the midst of a batch. */
  settle(): void {
    for (const [lastIndex, keys] of this.journal.empty()) this.logChanges(lastIndex, keys);
  }

  /** The stored records from a key on, in order. Their bodies may lack the earlier parts. */
  heads(from: string, limit: number): [key: string, head: KeyRecord][] {
    const rows = this.table.range(`a${from}`, 'b', limit);
    return rows.map(([row, bytes]) => {
      const key = row.slice(1);
      return [key, this.journal.ahead(key) ?? decodeRecord(bytes)];
    });
  }

  /** The stored index of due times, from one of its rows on. */
  due(from: string, limit: number): { row: string; dueAt: number; key: string }[] {
    return this.table.range(from || 'd', 'e', limit).map(([row]) => ({
      row,
      dueAt: parseInt(row.slice(1, 1 + NUMBER_DIGITS), 16),
      key: row.slice(1 + NUMBER_DIGITS),
    }));
  }

  /** The stored keys with a label, from one on, in order. */
  labelled(name: string, value: string, from: string, limit: number): string[] {
    const prefix = `l${name}\0${value}`;
    const rows = this.table.range(`${prefix}\0${from}`, `${prefix}\x01`, limit);
    return rows.map(([row]) => row.slice(prefix.length + 1));
  }

  /** The stored keys whose agents have, or are getting, a group of their own. */
  elsewhere(from: string, limit: number): string[] {
    return this.labelled('', '', from, limit);
  }

  logChanges(lastIndex: number, keys: string[]): void {
    this.table.put(`c${hex(lastIndex)}`, pack(keys));
  }

  /** The keys that changed after the entry `index`, and a few more, but for those in the journal. */
  changesAfter(index: number, limit: number): [lastIndex: number, keys: string[]][] {
    const rows = this.table.range(`c${hex(index + 1)}`, 'd', limit);
    return rows.map(([row, keys]) => [parseInt(row.slice(1), 16), unpack<string[]>(keys)]);
  }

  /** Forgets the oldest changes up to `index`. Returns the entry of the last of them. */
  trimChanges(index: number, limit: number): number | undefined {
    const rows = this.table.range('c', `c${hex(index + 1)}`, limit).map(([row]) => row);
    for (const row of rows) this.table.remove(row);
    const last = rows.at(-1);
    return last === undefined ? undefined : parseInt(last.slice(1), 16);
  }

  readHeader<Header>(): Header {
    const row = this.table.get('h');
    if (!row) throw new Error('the header of its table is missing or damaged');
    return unpack<Header>(row);
  }

  writeHeader(header: object): void {
    this.table.put('h', pack(header));
  }

  /** To be called before anything that was read leaves the server. */
  assertSound(): void {
    if (this.damaged) throw new DarxError('UNAVAILABLE', 'This copy of the shard is damaged.');
  }

  private change(key: string): Change {
    let change = this.changes.get(key);
    if (!change) {
      const before = this.storedHead(key);
      change = { before, after: before && { ...before }, replaced: false, added: [] };
      this.changes.set(key, change);
    }
    return change;
  }

  private whole(key: string, head: KeyRecord | undefined, added: Uint8Array[]) {
    if (!head || (head.spilled === 0 && added.length === 0)) return head;
    const parts = Array.from({ length: head.spilled }, (_, n) => this.table.get(`p${n}.${key}`));
    if (this.damaged) return undefined;
    invariant(!parts.includes(undefined), "a record's parts are written with it");
    const body = Buffer.concat([...(parts as Uint8Array[]), head.body, ...added]);
    return { ...head, spilled: 0, body };
  }

  private write(key: string, { before, after, replaced, added }: Change, mayWait: boolean): void {
    const { table, journal } = this;
    if (after && added.length > 0) after.body = joined([after.body, ...added]);
    if (mayWait && before && after && differsOnlyInBody(before, after))
      return journal.writeLater(key, after, replaced ? 0 : before.body.length);
    if (replaced) for (let n = 0; n < (before?.spilled ?? 0); n++) table.remove(`p${n}.${key}`);
    const [wasDue, isDue] = [indexedDueAt(before), indexedDueAt(after)];
    if (wasDue !== isDue) {
      if (wasDue !== null) table.remove(dueRow(wasDue, key));
      if (isDue !== null) table.put(dueRow(isDue, key), NOTHING);
    }
    this.relabel(key, indexedLabels(before), indexedLabels(after));
    if (after && after.body.length > LONGEST_BODY_BYTES) {
      table.put(`p${after.spilled++}.${key}`, after.body);
      after.body = NOTHING;
    }
    journal.write(key, after);
  }

  private relabel(key: string, before: Labels | null, after: Labels | null): void {
    if (before === after) return;
    for (const [name, value] of Object.entries(before ?? {}))
      if (after?.[name] !== value) this.table.remove(`l${name}\0${value}\0${key}`);
    for (const [name, value] of Object.entries(after ?? {}))
      if (before?.[name] !== value) this.table.put(`l${name}\0${value}\0${key}`, NOTHING);
  }
}

function indexedDueAt(record: KeyRecord | undefined): DueAt {
  return !record || record.status === 'dormant' ? null : record.dueAt;
}

/**
 * Then its parts and the indexes stay as they are, and so does all that a search reads. A record that
 * replaces another comes whole, so the count of parts shows whether there are any to remove.
 */
function differsOnlyInBody(before: KeyRecord, after: KeyRecord): boolean {
  if (before.spilled !== after.spilled || after.body.length > LONGEST_BODY_BYTES) return false;
  if (before.status !== after.status || before.dueAt !== after.dueAt) return false;
  const [was, is] = [before.labels, after.labels];
  return was && is ? hasLabels(was, is) && hasLabels(is, was) : was === is;
}

function indexedLabels(record: KeyRecord | undefined): Labels | null {
  if (!record || record.status === 'ended' || record.status === 'dormant') return null;
  return record.status === 'live' ? record.labels : ELSEWHERE;
}
