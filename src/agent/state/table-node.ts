/**
 * A plain object, a Map or a Set: keys in order of insertion.
 *
 * A key that is deleted from a Map cannot be put back in its place, so the draft leaves the
 * committed Map alone and lies over it. Committed keys come first, with the draft's values and
 * without the deleted ones; then come the keys that the turn added, or deleted and added again.
 */
import { Tag } from '../../base/codec/format.js';
import { collectionView } from './collection-view.js';
import { Op } from './format.js';
import { MISSING, NONE, StateNode, type Contents, type Slot } from './node.js';
import { objectView } from './object-view.js';
import type { RecordReader, RecordWriter } from './records.js';

class TableDraft {
  cleared = false;
  /** Committed keys with another value, or with MISSING. */
  changed: Map<Slot, Slot> | undefined;
  added: Map<Slot, Slot> | undefined;
  /** How far the deleted keys at the front reach, so that a loop of evictions passes each once. */
  front: { key: Slot; rest: Iterator<Slot> } | undefined;

  constructor(public size: number) {}
}

export class TableNode extends StateNode {
  private readonly entries = new Map<Slot, Slot>();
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
      if (draft.changed?.has(key)) return draft.changed.get(key);
    }
    const value = entries.get(key);
    return value !== undefined || entries.has(key) ? value : MISSING;
  }

  set(key: Slot, value: Slot): void {
    this.heap.touch(this);
    const old = this.get(key);
    if (Object.is(old, value)) return;
    const draft = this.openDraft();
    if (old === MISSING) draft.size++;
    if (old === MISSING || draft.added?.has(key)) (draft.added ??= new Map()).set(key, value);
    else (draft.changed ??= new Map()).set(key, value);
  }

  delete(key: Slot): boolean {
    this.heap.touch(this);
    if (this.get(key) === MISSING) return false;
    const draft = this.openDraft();
    draft.size--;
    if (!draft.added?.delete(key)) (draft.changed ??= new Map()).set(key, MISSING);
    return true;
  }

  clear(): void {
    this.heap.touch(this);
    const draft = this.openDraft();
    draft.cleared = true;
    draft.size = 0;
    draft.changed = undefined;
    draft.added?.clear();
  }

  /** Like a Map's own iterator, this one sees what is added and deleted while it runs. */
  *keys(): Generator<Slot, undefined> {
    const first = this.firstKept();
    if (first !== MISSING) yield first;
    for (const key of this.entries.keys()) {
      if (this.draft?.cleared) break;
      if (!Object.is(key, first) && this.draft?.changed?.get(key) !== MISSING) yield key;
    }
    if (this.draft?.added) yield* this.draft.added.keys();
  }

  committed(): Contents {
    const values = this.kind === Tag.set ? NONE : [...this.entries.values()];
    return { keys: [...this.entries.keys()], values };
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
    if (draft.changed) this.writeEntries(out, draft.changed);
    if (draft.added) this.writeEntries(out, draft.added);
  }

  discardDraft(): void {
    this.draft = undefined;
  }

  apply(tag: number, input: RecordReader): void {
    const { entries, heap } = this;
    if (tag === Op.clear) {
      this.forEachSlot((slot) => heap.drop(slot));
      entries.clear();
    } else if (tag === Op.remove) {
      const key = input.slot();
      heap.drop(entries.get(key));
      if (entries.delete(key)) heap.drop(key);
    } else {
      const key = input.slot(tag);
      const value = this.kind === Tag.set ? undefined : input.slot();
      if (key instanceof StateNode && !entries.has(key)) heap.hold(key);
      heap.drop(entries.get(key));
      entries.set(key, heap.hold(value));
    }
  }

  replace({ keys, values }: Contents): void {
    this.entries.clear();
    keys.forEach((key, position) => this.entries.set(key, values[position]));
  }

  forEachSlot(visit: (slot: Slot) => void): void {
    this.entries.forEach((value, key) => {
      visit(key);
      visit(value);
    });
  }

  private openDraft(): TableDraft {
    return (this.draft ??= new TableDraft(this.entries.size));
  }

  /** The first committed key that the draft has not deleted; MISSING if it has changed none. */
  private firstKept(): Slot {
    const { draft } = this;
    if (!draft?.changed) return MISSING;
    const front = (draft.front ??= { key: MISSING, rest: this.entries.keys() });
    while (front.key === MISSING || draft.changed.get(front.key) === MISSING) {
      const { done, value } = front.rest.next();
      if (done) return MISSING;
      front.key = value;
    }
    return front.key;
  }

  private writeEntries(out: RecordWriter, entries: Map<Slot, Slot>): void {
    for (const [key, value] of entries) {
      if (value === MISSING) out.raw.byte(Op.remove);
      out.slot(key);
      if (value !== MISSING && this.kind !== Tag.set) out.slot(value);
    }
  }
}
