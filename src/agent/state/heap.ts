/**
 * The objects of one state, by id, and their collection.
 *
 * Changes mention a live object by id and spell out any other, so all replicants must agree on what
 * is live, however they came by their state. Collection therefore depends on the changes alone.
 * Reference counts free most objects in the turn that drops them. Only a cycle can outlive its last
 * use, and only after some count has fallen without reaching zero, which makes the heap `suspect`.
 * A suspect heap is swept once the changes since the last sweep (`debt`) outweigh the work of that
 * sweep (`budget`), so sweeping costs a constant share of all changes.
 */
import type { Audience } from '../../base/codec/encode-value.js';
import type { Refusal } from '../../base/codec/replicable.js';
import { Tag, type Kind } from '../../base/codec/format.js';
import { DarxError } from '../../base/errors.js';
import { ArrayNode } from './array-node.js';
import { BytesNode } from './bytes-node.js';
import type { Changes } from './changes.js';
import type { CollectionViews } from './collection-view.js';
import { DateNode } from './date-node.js';
import { nodeBytes, slotBytes } from './footprint.js';
import { nodeOf, StateNode, type Slot } from './node.js';
import { NodeTable } from './node-table.js';
import { Survey } from './survey.js';
import { TableNode } from './table-node.js';

/** The agent, or the mirror, that a state belongs to. */
export interface StateOwner extends Audience {
  readonly name: string;
  /** Called before every write; throws if writing is not allowed now. */
  guard(): void;
  /** A typed array was written outside a turn, where that can be neither refused nor stored. */
  noteLostWrite?(): void;
  /** Throws if the open turn has written to an object of which the state has only a copy. */
  refuseStrayWrite?(changes: Changes | undefined): void;
  /** These changes of the open turn are about to be committed. */
  noteCommit?(changes: Changes): void;
  /** These throw if the process has no room for a turn's changes, or for a turn to go on. */
  admitChanges?(demand: Demand): void;
  admitWork?(bytes: number): void;
  /** About so much memory has become garbage. */
  noteFreed?(bytes: number): void;
}

/** The memory that changes would take. */
export interface Demand {
  readonly bytes: number;
  /** Whether they add more than they free. It is slow. */
  grows(): boolean;
}

/** An open snapshot. */
export interface Observer {
  /** Called before the node's committed contents or its id change. */
  preserve(node: StateNode): void;
}

const MIN_BUDGET_BYTES = 4096;
const BUDGET_BYTES_PER_SLOT = 8;
/** A turn asks for room each time that it has made this many views, writes and new objects. */
const WORK_AT_ONCE = 4096;
const BYTES_PER_WORK = 128;
/** V8 grows a list of eight-byte slots by half. */
const MOVED_SLOT_BYTES = 12;

export class Heap {
  readonly root: ArrayNode = new ArrayNode(this, Tag.array, 0);
  readonly nodes = new NodeTable();
  nextId = 1;
  debt = 0;
  budget = MIN_BUDGET_BYTES;
  suspect = false;

  /** Whether a turn is open and not yet prepared. */
  writable = false;
  /** The nodes that the open turn has written to, in order of first write. */
  dirty: StateNode[] | undefined;
  /** The copies of bytes that have been handed out since the last turn began or ended. */
  loans: Map<object, BytesNode> | undefined;
  /** The nodes whose views have been frozen in that time. */
  frozen: StateNode[] | undefined;
  /** Grows whenever a turn begins or ends, and after a reader. */
  era = 0;
  /** Whether a reader is looking through views that an open turn may hold too. */
  shared = false;
  /** Whether that reader has tried to freeze one. */
  refusedFreeze = false;
  /** The views of Maps and Sets that the open turn has read. */
  collections: CollectionViews[] | undefined;
  observers: Set<Observer> | undefined;
  /** Since the last turn began or ended. */
  work = 0;
  /** What changes have freed, until the owner is told. */
  freedBytes = 0;
  /** The largest array or table that changes have met. */
  private widest: StateNode | undefined;
  private dropped: StateNode[] | undefined;

  constructor(readonly owner: StateOwner) {
    this.root.references = 1;
    this.nodes.add(this.root);
  }

  /** What it takes for a moment to move the largest array or table to a larger one, or to copy it. */
  get spareBytes(): number {
    return (this.widest?.width ?? 0) * MOVED_SLOT_BYTES;
  }

  noteWidth(node: StateNode | undefined): void {
    if (node && node.width > (this.widest?.width ?? 0)) this.widest = node;
  }

  /** The slot that stands for a value of the agent's. A view of another state is just a value. */
  toSlot(value: unknown): Slot {
    if (typeof value !== 'object' || value === null) return value;
    const node = nodeOf(value) ?? this.loans?.get(value);
    return node?.heap === this ? node : value;
  }

  /** Comes before every write through a view, and throws if it is not allowed. */
  touch(node: StateNode): void {
    this.owner.guard();
    if (!this.writable) {
      throw new DarxError(
        'OUTSIDE_TURN',
        `Cannot change the state of agent "${this.owner.name}" outside a turn. Change it in a handler.`,
      );
    }
    this.noteWork();
    this.markDirty(node);
  }

  /** Comes before a step that takes a little memory, and throws if many have left none. */
  noteWork(): void {
    if (++this.work % WORK_AT_ONCE === 0) this.owner.admitWork?.(WORK_AT_ONCE * BYTES_PER_WORK);
  }

  markDirty(node: StateNode): void {
    if (node.dirty) return;
    node.dirty = true;
    if (this.dirty) this.dirty.push(node);
    else this.dirty = [node];
  }

  /** The error for a write to `node` that no draft can express. */
  refuse(node: StateNode, refusal: Refusal): DarxError {
    this.touch(node);
    return new Survey(this, node).errorAt(node, refusal);
  }

  create(kind: Kind, id: number): StateNode {
    if (kind === Tag.array) return this.admit(new ArrayNode(this, kind, id));
    if (kind === Tag.date) return this.admit(new DateNode(this, kind, id));
    if (kind === Tag.bytes) return this.admit(new BytesNode(this, kind, id));
    return this.admit(new TableNode(this, kind, id));
  }

  admit(node: StateNode): StateNode {
    node.live = true;
    node.references = 0;
    this.nodes.add(node);
    return node;
  }

  preserve(node: StateNode): void {
    if (this.observers) for (const observer of this.observers) observer.preserve(node);
  }

  /** Counts a reference that committed contents gain. */
  hold(slot: Slot): Slot {
    if (slot instanceof StateNode) slot.references++;
    return slot;
  }

  /** Notes a reference that they lose. It counts in `collect`, since the object may be on the move. */
  drop(slot: Slot): void {
    this.freedBytes += slotBytes(slot);
    if (slot instanceof StateNode) (this.dropped ??= []).push(slot);
  }

  sweepIsDue(changeBytes: number): boolean {
    return this.suspect && this.debt + changeBytes > this.budget;
  }

  /** Frees what has lost its last reference. */
  collect(): void {
    for (let node; (node = this.dropped?.pop());) {
      if (--node.references > 0) {
        this.suspect = true;
      } else {
        this.free(node);
        node.forEachSlot((slot) => this.drop(slot));
      }
    }
    this.dropped = undefined;
  }

  sweep(): void {
    const pending: StateNode[] = [];
    let slots = 0;
    const mark = (slot: Slot): void => {
      slots++;
      if (!(slot instanceof StateNode) || slot.marked) return;
      slot.marked = true;
      pending.push(slot);
    };
    mark(this.root);
    for (let node; (node = pending.pop());) node.forEachSlot(mark);

    for (const node of this.nodes.all()) {
      if (node.marked) {
        node.marked = false;
        continue;
      }
      this.free(node);
      node.forEachSlot((slot) => {
        if (slot instanceof StateNode) slot.references--;
      });
    }
    this.debt = 0;
    this.budget = MIN_BUDGET_BYTES + BUDGET_BYTES_PER_SLOT * slots;
    this.suspect = false;
  }

  /** The node keeps its contents: a snapshot, or the agent, may still read them. */
  private free(node: StateNode): void {
    node.live = false;
    this.freedBytes += nodeBytes(node.kind);
    this.nodes.delete(node.id);
    if (node === this.widest) this.widest = undefined;
  }
}
