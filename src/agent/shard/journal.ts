/**
 * Write-behind for a shard's records. To rewrite a record at each turn would dirty a page of the
 * table for a few bytes. So a batch is one row of the journal, the records that it changed stay in
 * memory, and now and then they are all written and the journal is emptied. This is a stored format.
 */
import { pack, unpack } from '../../base/pack.js';
import type { Table } from '../../storage/store.js';
import { decodeRecord, encodeRecord, type KeyRecord } from './key-record.js';

/** What a batch did to a key. With only the key, its record was written, and earlier notes are void. */
type Note = [key: string] | Edit;
/** The bytes follow the record's body, or take its place. */
type Edit = [key: string, items: number, bytes: Uint8Array, replaces: boolean];
type Page = [lastIndex: number, notes: Note[]];

/** What a row or a key costs besides its bytes. Keys count, since each may keep a record in memory. */
const ROW_BYTES = 128;
const KEY_BYTES = 384;
/** How finely the list of changed keys tells when they changed. */
const KEYS_PER_GROUP = 64;

export class Journal {
  /** What it weighs. */
  bytes = 0;
  /** The records whose rows are behind. After a start they are edits, until they are needed. */
  private readonly behind = new Map<string, KeyRecord | Edit[]>();
  /** The entry at which each key last changed. */
  private readonly changedAt = new Map<string, number>();
  private notes: Note[] = [];
  private pages = 0;

  constructor(private readonly table: Table) {
    for (const [, row] of table.range('j', 'k', Infinity)) {
      const page = unpack<Page>(row);
      const [, notes] = page;
      this.count(page, row.length);
      for (const note of notes) this.recall(note);
    }
  }

  /** The record as the last batch left it. */
  get(key: string): KeyRecord | undefined {
    return this.ahead(key) ?? this.read(key);
  }

  /** The record, if its row is behind. */
  ahead(key: string): KeyRecord | undefined {
    const known = this.behind.get(key);
    if (!Array.isArray(known)) return known;
    const record = this.read(key);
    if (!record) return undefined;
    const spilledBytes = record.bytes - record.body.length;
    for (const [, items, bytes, replaces] of known) {
      record.body = replaces ? bytes : joined([record.body, bytes]);
      record.items = items;
    }
    record.bytes = spilledBytes + record.body.length;
    this.behind.set(key, record);
    return record;
  }

  write(key: string, record: KeyRecord | undefined): void {
    if (record) this.table.put(`a${key}`, encodeRecord(record));
    else this.table.remove(`a${key}`);
    this.behind.delete(key);
    this.notes.push([key]);
  }

  /** For a record that differs from its row only in its body, of which `kept` bytes are as before. */
  writeLater(key: string, record: KeyRecord, kept: number): void {
    this.behind.set(key, record);
    this.notes.push([key, record.items, record.body.subarray(kept), kept === 0]);
  }

  /** Ends a batch. Without its last entry, it is part of a snapshot, and leaves no trace. */
  seal(lastIndex: number | undefined): void {
    const { notes } = this;
    this.notes = [];
    if (lastIndex === undefined || notes.length === 0) return;
    const page: Page = [lastIndex, notes];
    const row = pack(page);
    this.table.put(pageRow(this.pages), row);
    this.count(page, row.length);
  }

  /** Brings all rows up to date. Returns the keys that changed, in groups, each with its last entry. */
  empty(): [lastIndex: number, keys: string[]][] {
    for (const key of this.behind.keys()) {
      const record = this.ahead(key);
      if (record) this.table.put(`a${key}`, encodeRecord(record));
    }
    while (this.pages > 0) this.table.remove(pageRow(--this.pages));
    const groups: { lastIndex: number; keys: string[] }[] = [];
    for (const [key, index] of [...this.changedAt].sort(([, a], [, b]) => a - b)) {
      const last = groups.at(-1);
      if (last && (last.lastIndex === index || last.keys.length < KEYS_PER_GROUP)) {
        last.lastIndex = index;
        last.keys.push(key);
      } else groups.push({ lastIndex: index, keys: [key] });
    }
    this.behind.clear();
    this.changedAt.clear();
    this.bytes = 0;
    return groups.map(({ lastIndex, keys }) => [lastIndex, keys]);
  }

  private read(key: string): KeyRecord | undefined {
    const row = this.table.get(`a${key}`);
    return row && decodeRecord(row);
  }

  private count([lastIndex, notes]: Page, bytes: number): void {
    const known = this.changedAt.size;
    for (const [key] of notes) this.changedAt.set(key, lastIndex);
    this.bytes += bytes + ROW_BYTES + KEY_BYTES * (this.changedAt.size - known);
    this.pages++;
  }

  private recall(note: Note): void {
    const [key] = note;
    const edits = this.behind.get(key);
    if (note.length === 1) this.behind.delete(key);
    else if (Array.isArray(edits)) edits.push(note);
    else this.behind.set(key, [note]);
  }
}

const pageRow = (number: number): string => `j${number.toString(16).padStart(8, '0')}`;

/** In memory of its own, since a part of Node's shared pool would keep all of that alive. */
export function joined(parts: Uint8Array[]): Uint8Array {
  const whole = Buffer.allocUnsafeSlow(parts.reduce((sum, { length }) => sum + length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}
