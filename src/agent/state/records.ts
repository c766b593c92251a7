/** Writes and reads the records that format.ts describes. */
import { isKind, Tag, type Kind } from '../../base/codec/format.js';
import { malformed, Reader } from '../../base/codec/reader.js';
import type { TypedArray } from '../../base/codec/typed-arrays.js';
import type { Writer } from '../../base/codec/writer.js';
import { Op } from './format.js';
import type { Heap } from './heap.js';
import { MISSING, type Contents, type Slot, type StateNode } from './node.js';

export abstract class RecordWriter {
  constructor(readonly raw: Writer) {}

  /** Writes a slot that is neither a replicable primitive nor a hole. */
  protected abstract object(slot: Slot): void;

  select(kind: Kind, id: number): void {
    this.raw.tagged(Op.select + kind - Tag.object, id);
  }

  slot(slot: Slot): void {
    if (this.raw.primitive(slot)) return;
    if (slot === MISSING) this.raw.byte(Op.hole);
    else this.object(slot);
  }

  entry(kind: Kind, { keys, values }: Contents, position: number): void {
    if (kind === Tag.bytes) return this.typedArray(values[position] as TypedArray);
    if (position < keys.length) this.slot(keys[position]);
    if (position < values.length) this.slot(values[position]);
  }

  protected typedArray(array: TypedArray): void {
    this.raw.typedArray(array);
  }

  protected reference(kind: Kind, id: number): void {
    this.raw.tagged(Op.reference + kind - Tag.object, id);
  }
}

export abstract class RecordReader extends Reader {
  constructor(
    protected readonly heap: Heap,
    bytes: Uint8Array,
  ) {
    super(bytes);
  }

  /** Puts an object that is mentioned for the first time into the heap. */
  protected abstract introduce(kind: Kind, id: number): StateNode;

  /** Carries out the records up to the end of the input. Returns whether they end with a sweep. */
  applyAll(): boolean {
    let selected: StateNode | undefined;
    while (!this.done) {
      const tag = this.byte();
      const kind = tag - Op.select + Tag.object;
      if (isKind(kind)) {
        this.heap.noteWidth(selected);
        selected = this.node(kind);
        this.heap.preserve(selected);
      } else if (tag === Op.sweep && this.done) {
        this.heap.noteWidth(selected);
        return true;
      } else if (selected) {
        selected.apply(tag, this);
      } else {
        throw malformed('a change to state selects no object');
      }
    }
    this.heap.noteWidth(selected);
    return false;
  }

  /** An element of an array, which alone can be a hole. */
  element(tag = this.byte()): Slot {
    return tag === Op.hole ? MISSING : this.slot(tag);
  }

  slot(tag = this.byte()): Slot {
    const kind = tag - Op.reference + Tag.object;
    return isKind(kind) ? this.node(kind) : this.primitive(tag);
  }

  private node(kind: Kind): StateNode {
    const id = this.uint();
    const node = this.heap.nodes.get(id) ?? this.introduce(kind, id);
    if (node.kind !== kind) throw malformed(`object ${id} of the state is of another kind`);
    return node;
  }
}
