/**
 * A plain object, a Map or a Set: keys in order of insertion.
 *
 * A key that is deleted from a Map cannot be put back in its place, so the draft leaves the
 * committed keys alone and lies over them. Committed keys come first, with the draft's values and
 * without the deleted ones; then come the keys that the turn added, or deleted and added again.
 */
import { Tag } from '../../base/codec/format.js';
import { CollectionViews } from './collection-view.js';
import { fieldAt, hasRoomFor, noFields, type Fields } from './fields.js';
import { Op } from './format.js';
import { MISSING, NONE, StateNode, type Contents, type Slot } from './node.js';
import { objectView } from './object-view.js';
import { OrderedEntries } from './ordered-entries.js';
import type { RecordReader, RecordWriter } from './records.js';

const DELETED = Symbol('deleted');

class TableDraft {
  cleared = false;
  /** Committed keys with another value, or with DELETED. */
  changed = new OrderedEntries();
  added: Map<Slot, Slot> | undefined;
  /** How far the deleted keys at the front reach, so that a loop of evictions passes each once. */
  front = 0;

  /** Only a Map and a Set have a use for `size`. */
  constructor(public size: number) {}
}

export class TableNode extends StateNode {
  /** An object has Fields until it grows large, or loses a key. */
  private stored: OrderedEntries | Fields = this.isCollection ? new OrderedEntries() : noFields();
  private draft: TableDraft | undefined;
  private proxy: object | undefined;

  get view(): object {
    if (!this.proxy) this.heap.noteWork();
    if (!this.isCollection) return (this.proxy ??= objectView(this));
    return ((this.proxy ??= new CollectionViews(this)) as CollectionViews).current;
  }

  override dropView(): () => void {
    const { proxy } = this;
    this.proxy = undefined;
    return () => (this.proxy = proxy);
  }

  private get isCollection(): boolean {
    return this.kind === Tag.map || this.kind === Tag.set;
  }

  /** The committed contents, in the form that can hold anything. */
  private get entries(): OrderedEntries {
    if (this.stored instanceof OrderedEntries) return this.stored;
    return (this.stored = entriesOf(this.committed()));
  }

  get size(): number {
    return (this.draft ?? this.entries).size;
  }

  /** The key's value, or MISSING. */
  get(key: Slot): Slot {
    const { draft, stored } = this;
    if (draft) {
      if (draft.added?.has(key)) return draft.added.get(key);
      if (draft.cleared) return MISSING;
      const value = draft.changed.get(key);
      if (value !== MISSING) return value === DELETED ? MISSING : value;
    }
    return stored instanceof OrderedEntries ? stored.get(key) : fieldAt(stored, key);
  }

  set(key: Slot, value: Slot): void {
    this.heap.touch(this);
    const old = this.get(key);
    if (Object.is(old, value)) return;
    const draft = this.openDraft();
    if (old === MISSING) draft.size++;
    if (old === MISSING || draft.added?.has(key)) (draft.added ??= new Map()).set(key, value);
    else draft.changed.set(key, value);
  }

  delete(key: Slot): boolean {
    this.heap.touch(this);
    if (this.get(key) === MISSING) return false;
    const draft = this.openDraft();
    draft.size--;
    if (!draft.added?.delete(key)) draft.changed.set(key, DELETED);
    return true;
  }

  clear(): void {
    this.heap.touch(this);
    const draft = this.openDraft();
    draft.cleared = true;
    draft.size = 0;
    draft.changed = new OrderedEntries();
    draft.added?.clear();
  }

  /** Like a Map's own iterator, this one sees what is added and deleted while it runs. */
  *keys(): Generator<Slot, undefined> {
    const { cells } = this.entries;
    for (let at = this.front(); at < cells.length && !this.draft?.cleared; at += 2) {
      const key = cells[at];
      if (key === MISSING || this.draft?.changed.get(key) === DELETED) continue;
      // An iterator that outlives its turn may be left with old cells.
      if (cells === this.entries.cells || this.entries.get(key) !== MISSING) yield key;
    }
    if (this.draft?.added) yield* this.draft.added.keys();
  }

  keyList(): Slot[] {
    const { draft, stored } = this;
    if (stored instanceof OrderedEntries) return draft ? [...this.keys()] : stored.column(0);
    const keys: Slot[] = Object.keys(stored);
    if (!draft) return keys;
    const kept = keys.filter((key) => draft.changed.get(key) !== DELETED);
    return draft.added ? [...kept, ...draft.added.keys()] : kept;
  }

  committed(): Contents {
    const { stored } = this;
    if (!(stored instanceof OrderedEntries)) {
      return { keys: Object.keys(stored), values: Object.values(stored) };
    }
    const values = this.kind === Tag.set ? NONE : this.entries.column(1);
    return { keys: this.entries.column(0), values };
  }

  drafted(): Contents {
    if (!this.draft) return this.committed();
    const keys = this.keyList();
    return { keys, values: this.kind === Tag.set ? NONE : keys.map((key) => this.get(key)) };
  }

  writeDraft(out: RecordWriter): void {
    const { draft } = this;
    if (!draft) return;
    out.select(this.kind, this.id);
    if (draft.cleared) out.raw.byte(Op.clear);
    const { cells } = draft.changed;
    for (let at = 0; at < cells.length; at += 2) this.writeEntry(out, cells[at], cells[at + 1]);
    if (draft.added) for (const [key, value] of draft.added) this.writeEntry(out, key, value);
  }

  override compareDraft(visit: (slot: Slot, sign: 1 | -1) => void): void {
    const { draft, stored } = this;
    if (!draft) return;
    if (draft.cleared) this.forEachSlot((slot) => visit(slot, -1));
    const { cells } = draft.changed;
    for (let at = 0; at < cells.length; at += 2) {
      const [key, value] = [cells[at], cells[at + 1]];
      visit(stored instanceof OrderedEntries ? stored.get(key) : fieldAt(stored, key), -1);
      if (value === DELETED) visit(key, -1);
      else visit(value, 1);
    }
    for (const entry of draft.added ?? []) for (const slot of entry) visit(slot, 1);
  }

  override get width(): number {
    // Its table of positions takes more than twice as much as its cells.
    return this.stored instanceof OrderedEntries ? 3 * this.stored.cells.length : 0;
  }

  discardDraft(): void {
    this.draft = undefined;
  }

  hideDraft(): () => void {
    const { draft } = this;
    this.draft = undefined;
    return () => (this.draft = draft);
  }

  apply(tag: number, input: RecordReader): void {
    const { heap } = this;
    if (tag === Op.clear) {
      this.forEachSlot((slot) => heap.drop(slot));
      this.stored = new OrderedEntries();
    } else if (tag === Op.remove) {
      const key = input.slot();
      const old = this.entries.delete(key);
      if (old !== MISSING) heap.drop(key);
      heap.drop(old);
    } else {
      const key = input.slot(tag);
      const value = this.kind === Tag.set ? undefined : input.slot();
      const old = this.store(key, heap.hold(value));
      if (old === MISSING) heap.hold(key);
      heap.drop(old);
    }
  }

  replace(contents: Contents): void {
    this.stored = entriesOf(contents);
  }

  forEachSlot(visit: (slot: Slot) => void): void {
    const { stored } = this;
    if (stored instanceof OrderedEntries) {
      for (const cell of stored.cells) if (cell !== MISSING) visit(cell);
      return;
    }
    for (const key in stored) {
      // Keys count toward the budget of a sweep, on which all replicants must agree.
      visit(key);
      visit(stored[key]);
    }
  }

  /** Returns the value that the key had, or MISSING. */
  private store(key: Slot, value: Slot): Slot {
    const { stored } = this;
    if (stored instanceof OrderedEntries || typeof key !== 'string')
      return this.entries.set(key, value);
    const old = fieldAt(stored, key);
    if (old === MISSING && !hasRoomFor(stored, key)) return this.entries.set(key, value);
    stored[key] = value;
    return old;
  }

  private openDraft(): TableDraft {
    return (this.draft ??= new TableDraft(this.isCollection ? this.entries.size : 0));
  }

  /** The position of the first committed key that the draft has not deleted. */
  private front(): number {
    const { draft } = this;
    const { cells, first } = this.entries;
    if (!draft) return first;
    let at = Math.max(draft.front, first);
    for (; at < cells.length; at += 2) {
      if (cells[at] !== MISSING && draft.changed.get(cells[at]) !== DELETED) break;
    }
    return (draft.front = at);
  }

  private writeEntry(out: RecordWriter, key: Slot, value: Slot): void {
    if (value === DELETED) out.raw.byte(Op.remove);
    out.slot(key);
    if (value !== DELETED && this.kind !== Tag.set) out.slot(value);
  }
}

function entriesOf({ keys, values }: Contents): OrderedEntries {
  const entries = new OrderedEntries();
  keys.forEach((key, position) => entries.set(key, values[position]));
  return entries;
}
