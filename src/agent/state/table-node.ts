/**
 * A plain object, a Map or a Set: keys in order of insertion.
 *
 * A key that is deleted from a Map cannot be put back in its place, so the draft leaves the
 * committed keys alone and lies over them. Committed keys come first, with the draft's values and
 * without the deleted ones; then come the keys that the turn added, or deleted and added again.
 */
import { Tag } from '../../base/codec/format.js';
import { collectionView } from './collection-view.js';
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

  constructor(public size: number) {}
}

export class TableNode extends StateNode {
  private entries = new OrderedEntries();
  private draft: TableDraft | undefined;
  private proxy: object | undefined;

  get view(): object {
    const isCollection = this.kind === Tag.map || this.kind === Tag.set;
    return (this.proxy ??= isCollection ? collectionView(this) : objectView(this));
  }

  get size(): number {
    return (this.draft ?? this.entries).size;
  }

  /** The key's value, or MISSING. */
  get(key: Slot): Slot {
    const { draft, entries } = this;
    if (draft) {
      if (draft.added?.has(key)) return draft.added.get(key);
      if (draft.cleared) return MISSING;
      const value = draft.changed.get(key);
      if (value !== MISSING) return value === DELETED ? MISSING : value;
    }
    return entries.get(key);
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

  committed(): Contents {
    const values = this.kind === Tag.set ? NONE : this.entries.column(1);
    return { keys: this.entries.column(0), values };
  }

  drafted(): Contents {
    if (!this.draft) return this.committed();
    const keys = [...this.keys()];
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

  discardDraft(): void {
    this.draft = undefined;
  }

  hideDraft(): () => void {
    const { draft } = this;
    this.draft = undefined;
    return () => (this.draft = draft);
  }

  apply(tag: number, input: RecordReader): void {
    const { entries, heap } = this;
    if (tag === Op.clear) {
      this.forEachSlot((slot) => heap.drop(slot));
      this.entries = new OrderedEntries();
    } else if (tag === Op.remove) {
      const key = input.slot();
      const old = entries.delete(key);
      if (old !== MISSING) heap.drop(key);
      heap.drop(old);
    } else {
      const key = input.slot(tag);
      const value = this.kind === Tag.set ? undefined : input.slot();
      const old = entries.set(key, heap.hold(value));
      if (old === MISSING) heap.hold(key);
      heap.drop(old);
    }
  }

  replace({ keys, values }: Contents): void {
    this.entries = new OrderedEntries();
    keys.forEach((key, position) => this.entries.set(key, values[position]));
  }

  forEachSlot(visit: (slot: Slot) => void): void {
    for (const cell of this.entries.cells) if (cell !== MISSING) visit(cell);
  }

  private openDraft(): TableDraft {
    return (this.draft ??= new TableDraft(this.entries.size));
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
