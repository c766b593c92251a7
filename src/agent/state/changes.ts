/**
 * From drafts to changes, and from changes to committed state. The leader commits by applying the
 * very bytes that it sends, so its state cannot differ from a backup's. That also copies whatever
 * was new, and so cuts the state loose from the objects that the agent handed in.
 */
import type { Kind } from '../../base/codec/format.js';
import { malformed } from '../../base/codec/reader.js';
import { kindOf, Refusal, tooDeep } from '../../base/codec/replicable.js';
import type { TypedArray } from '../../base/codec/typed-arrays.js';
import { Writer } from '../../base/codec/writer.js';
import { FIXED_LIMITS } from '../../base/limits.js';
import { contentsOf } from './contents.js';
import { Op } from './format.js';
import type { Heap } from './heap.js';
import { NONE, sizeOf, StateNode, type Slot } from './node.js';
import { RecordReader, RecordWriter } from './records.js';
import { Survey } from './survey.js';

/** An object that gets an id in this turn: a new one, or a node that had left the state. */
export interface Arrival {
  readonly slot: Slot;
  readonly kind: Kind;
  readonly id: number;
  /** How many new objects lead to it, itself included. */
  readonly depth: number;
}

export interface Changes {
  readonly bytes: Uint8Array;
  /** In order of id. Only the replicant that ran the turn has them. */
  readonly arrivals?: readonly Arrival[] | undefined;
}

/** Encodes the drafts of the open turn, and changes nothing. */
export function prepareChanges(heap: Heap, dirty: StateNode[]): Changes | undefined {
  try {
    return new ChangeWriter(heap).write(dirty);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
  }
  const survey = new Survey(heap);
  if (survey.refused) throw survey.refused;

  // The culprit may be in an object that the turn also took out of the state, and do no harm.
  const writer = new ChangeWriter(heap);
  try {
    return writer.write(dirty.filter((node) => survey.reaches(node)));
  } catch (error) {
    throw error instanceof Refusal ? survey.errorAt(writer.current?.slot, error) : error;
  }
}

export function applyChanges(heap: Heap, changes: Changes): void {
  const sweeps = new ChangeReader(heap, changes).applyAll();
  heap.collect();
  heap.debt += changes.bytes.length;
  if (sweeps) heap.sweep();
  heap.owner.noteFreed?.(heap.freedBytes);
  heap.freedBytes = 0;
}

class ChangeWriter extends RecordWriter {
  /** The arrival being written. */
  current: Arrival | undefined;
  private arrivals: Map<Slot, Arrival> | undefined;

  constructor(private readonly heap: Heap) {
    super(Writer.borrow());
  }

  write(dirty: StateNode[]): Changes | undefined {
    const { raw } = this;
    for (const node of dirty) if (node.live) node.writeDraft(this);
    // The Map grows as it is read: a queue, which makes the walk breadth-first and flat.
    if (this.arrivals) for (const arrival of this.arrivals.values()) this.define(arrival);
    if (raw.length > 0 && this.heap.sweepIsDue(raw.length)) raw.byte(Op.sweep);
    const bytes = raw.finish();
    if (bytes.length === 0) return undefined;
    return { bytes, arrivals: this.arrivals && [...this.arrivals.values()] };
  }

  protected object(value: Slot): void {
    const slot = value instanceof StateNode ? value : this.heap.toSlot(value);
    const { kind, id } = slot instanceof StateNode && slot.live ? slot : this.arrive(slot);
    this.reference(kind, id);
  }

  protected override typedArray(array: TypedArray): void {
    if (this.raw.typedArray(array)) this.heap.owner.admitTypedArray?.();
  }

  private arrive(slot: Slot): Arrival {
    const arrivals = (this.arrivals ??= new Map<Slot, Arrival>());
    let arrival = arrivals.get(slot);
    if (!arrival) {
      this.heap.noteWork();
      const returns = slot instanceof StateNode;
      arrival = {
        slot,
        kind: returns ? slot.kind : kindOf(slot),
        id: this.heap.nextId + arrivals.size,
        depth: returns ? 0 : (this.current?.depth ?? 0) + 1,
      };
      arrivals.set(slot, arrival);
    }
    return arrival;
  }

  private define(arrival: Arrival): void {
    const { slot, kind, id, depth } = (this.current = arrival);
    if (depth > FIXED_LIMITS.nesting) throw tooDeep();
    const contents = slot instanceof StateNode ? slot.drafted() : contentsOf(slot as object, kind);
    const size = sizeOf(contents);
    if (size > 0) this.select(kind, id);
    for (let position = 0; position < size; position++) this.entry(kind, contents, position);
  }
}

class ChangeReader extends RecordReader {
  private readonly arrivals: Changes['arrivals'];
  private readonly firstId: number;

  constructor(heap: Heap, { bytes, arrivals }: Changes) {
    super(heap, bytes);
    this.arrivals = arrivals;
    this.firstId = heap.nextId;
  }

  protected introduce(kind: Kind, id: number): StateNode {
    const { heap } = this;
    if (id !== heap.nextId) throw malformed(`it changes object ${id}, which this state lacks`);
    heap.nextId++;
    const node = this.arrivals?.[id - this.firstId]?.slot;
    if (!(node instanceof StateNode)) return heap.create(kind, id);

    // A node that returns stays the same node, since the agent holds its view.
    heap.preserve(node);
    node.id = id;
    node.replace({ keys: NONE, values: NONE });
    return heap.admit(node);
  }
}
