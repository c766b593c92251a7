import { malformed } from '../../base/codec/reader.js';
import { ArrayDraft, spliceList, type CommittedArray } from './array-draft.js';
import { arrayView } from './array-view.js';
import { MAX_HOLES, tooSparse } from './contents.js';
import { Op } from './format.js';
import { MISSING, NONE, StateNode, type Contents, type Slot } from './node.js';
import type { RecordReader, RecordWriter } from './records.js';

export class ArrayNode extends StateNode implements CommittedArray {
  private slots: Slot[] = [];
  /** Slots before this one have been shifted off: a queue moves nothing until half of it has. */
  private head = 0;
  private draft: ArrayDraft | undefined;
  private proxy: object | undefined;

  get view(): object {
    if (this.proxy) return this.proxy;
    this.heap.noteWork();
    return (this.proxy = arrayView(this));
  }

  override dropView(): () => void {
    const { proxy } = this;
    this.proxy = undefined;
    return () => (this.proxy = proxy);
  }

  get committedLength(): number {
    return this.slots.length - this.head;
  }

  committedAt(index: number): Slot {
    return this.slots[this.head + index];
  }

  get length(): number {
    return this.draft ? this.draft.length : this.committedLength;
  }

  /** The element, or MISSING. */
  at(index: number): Slot {
    if (index < 0 || index >= this.length) return MISSING;
    return this.draft ? this.draft.at(index) : this.committedAt(index);
  }

  assign(index: number, slot: Slot): void {
    this.heap.touch(this);
    if (Object.is(this.at(index), slot)) return;
    if (index > this.length) this.resize(index);
    if (index === this.length) this.openDraft().splice(index, 0, [slot]);
    else this.openDraft().assign(index, slot);
  }

  /** The range lies within the array. */
  splice(start: number, removed: number, inserted: Slot[]): void {
    this.heap.touch(this);
    if (removed > 0 || inserted.length > 0) this.openDraft().splice(start, removed, inserted);
  }

  resize(length: number): void {
    const holes = length - this.length;
    if (holes > MAX_HOLES) throw this.heap.refuse(this, tooSparse());
    if (holes > 0) this.splice(this.length, 0, new Array(holes).fill(MISSING));
    else this.splice(length, this.length - length, []);
  }

  committed(): Contents {
    return { keys: NONE, values: this.slots.slice(this.head) };
  }

  drafted(): Contents {
    return this.draft ? { keys: NONE, values: this.draft.toArray() } : this.committed();
  }

  writeDraft(out: RecordWriter): void {
    if (!this.draft) return;
    out.select(this.kind, this.id);
    this.draft.write(out);
  }

  override compareDraft(visit: (slot: Slot, sign: 1 | -1) => void): void {
    let [start, before, after] = [0, this.committedLength, this.length];
    const same = (old: number, now: number): boolean => this.committedAt(old) === this.at(now);
    while (start < before && start < after && same(start, start)) start++;
    for (; start < before && start < after && same(before - 1, after - 1); before--) after--;
    for (let index = start; index < after; index++) visit(this.at(index), 1);
    for (let index = start; index < before; index++) visit(this.committedAt(index), -1);
  }

  override get width(): number {
    return this.slots.length;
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
    if (tag === Op.splice) return this.applySplice(input);
    if (tag === Op.assign) {
      const index = input.uint();
      if (index >= this.committedLength) throw malformed('it assigns past the end of an array');
      this.heap.drop(this.committedAt(index));
      this.slots[this.head + index] = this.heap.hold(input.element());
    } else {
      this.slots.push(this.heap.hold(input.element(tag)));
    }
  }

  replace({ values }: Contents): void {
    this.slots = [...values];
    this.head = 0;
  }

  forEachSlot(visit: (slot: Slot) => void): void {
    for (let i = this.head; i < this.slots.length; i++) visit(this.slots[i]);
  }

  private openDraft(): ArrayDraft {
    return (this.draft ??= new ArrayDraft(this));
  }

  private applySplice(input: RecordReader): void {
    const start = input.uint();
    const removed = input.uint();
    if (start + removed > this.committedLength) {
      throw malformed('it splices past the end of an array');
    }
    const inserted: Slot[] = [];
    for (let left = input.uint(); left > 0; left--) inserted.push(this.heap.hold(input.element()));
    for (let i = start; i < start + removed; i++) this.heap.drop(this.committedAt(i));

    if (this.committedLength === 0) {
      // A copy has no spare capacity, which counts where there are many small arrays.
      this.replace({ keys: NONE, values: inserted });
    } else if (start === 0 && inserted.length === 0) {
      this.slots.fill(undefined, this.head, (this.head += removed));
      if (this.head > this.committedLength) this.replace(this.committed());
    } else {
      spliceList(this.slots, this.head + start, removed, inserted);
    }
  }
}
