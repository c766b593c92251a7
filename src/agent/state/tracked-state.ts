/**
 * An agent's state: ordinary mutable JavaScript, at a cost that follows what a turn changes.
 *
 * Each object is a node with an id, and the agent sees it through a view. A write goes to the node's
 * draft and leaves the committed contents alone, so a rollback drops the drafts, and a snapshot
 * never sees an open turn. An object that the agent puts in stays its own, untracked, for the rest
 * of that turn, and is copied at the end: from the next turn on the state holds the copy.
 *
 * Where state differs from plain objects:
 * - Objects and arrays are proxies, and Maps and Sets are of subclasses that hold no data themselves.
 *   `structuredClone` and `postMessage` throw, `Map.prototype.get.call(view)` finds nothing,
 *   `Map.prototype.set.call(view)` fails the turn, and
 *   `node:assert` does not take such a Map, Set or Date for a plain one. `snapshot` gives a copy.
 * - What is frozen is so until the turn ends.
 * - A variable that outlives the turn in which its object was put in no longer leads to the state.
 *   A view that was read from the state does, for as long as it is held.
 * - A typed array is a true one (never a Buffer), but a copy for one turn. Reading it costs its
 *   length, a write outside that turn is logged instead of refused, and two arrays do not go on
 *   sharing memory.
 */
import { invariant } from '../../base/assert.js';
import type { TypedArray } from '../../base/codec/typed-arrays.js';
import type { BytesNode } from './bytes-node.js';
import { applyChanges, prepareChanges, type Changes } from './changes.js';
import { plainCopy } from './contents.js';
import { footprint } from './footprint.js';
import { grows } from './growth.js';
import { Heap, type StateOwner } from './heap.js';
import { toValue } from './node.js';
import { SnapshotSink, SnapshotSource, type Admission, type Snapshot } from './snapshot.js';

export type { Admission, Snapshot, StateOwner };

export const FREEZES = Symbol('freezes');

const FORK_CHUNK_BYTES = 256 * 1024;
/** A guess serves for short changes, since the heap is read again long before they add up. */
const SHORT_CHANGES_BYTES = 256;
const SHORT_CHANGES_FACTOR = 16;

/** Builds a state from the chunks of a snapshot. Both methods throw PROTOCOL on bad input. */
export interface Restoration {
  add(chunk: Uint8Array): void;
  finish(): TrackedState;
}

/** @internal */
export class TrackedState {
  /** Grows with each change that is committed. */
  revision = 0;
  private readonly heap: Heap;
  private stage: 'idle' | 'open' | 'prepared' = 'idle';
  private changes: Changes | undefined;
  /** The copies of bytes that the last turn had, if it committed. A stray callback may still write to one. */
  private lapsed: [BytesNode, WeakRef<object>][] | undefined;
  /** How many turns have been undone. */
  rollbacks = 0;
  /** If the open turn commits, this gets the agent's own objects, of which the state then holds copies. */
  onCopied: ((originals: object[]) => void) | undefined;

  /** The root starts as undefined. */
  constructor(owner: StateOwner) {
    this.heap = new Heap(owner);
  }

  static restore(owner: StateOwner, admit?: Admission): Restoration {
    const state = new TrackedState(owner);
    const sink = new SnapshotSink(state.heap, admit);
    return {
      add: (chunk) => sink.add(chunk),
      finish() {
        sink.finish();
        return state;
      },
    };
  }

  /** What the agent sees as `this.state`. */
  get root(): unknown {
    return toValue(this.heap.root.at(0));
  }

  set root(value: unknown) {
    this.heap.root.assign(0, this.heap.toSlot(value));
  }

  /** The memory that any change to it may take for a moment. */
  get spareBytes(): number {
    return this.heap.spareBytes;
  }

  /** The memory that these changes would add, before they free any. */
  footprintOf(changes: Uint8Array): number {
    if (changes.length < SHORT_CHANGES_BYTES) return SHORT_CHANGES_FACTOR * changes.length;
    return footprint(changes, this.heap.nextId);
  }

  /** Whether the object with this id is still part of it. */
  holds(id: number): boolean {
    return this.heap.nodes.get(id) !== undefined;
  }

  /** Opens a turn. */
  begin(): void {
    invariant(this.stage === 'idle', 'one turn at a time changes state');
    this.findLostWrites();
    this.discardDrafts();
    this.stage = 'open';
    this.heap.writable = true;
  }

  /**
   * Ends the turn's writes and returns its changes, or undefined if it made none. The same turn on
   * the same state gives the same bytes on every replicant. `rollback` is still possible.
   *
   * @throws DarxError NOT_REPLICABLE, TOO_DEEP or TOO_LARGE, with the path to the culprit, and
   *   LIMIT_EXCEEDED if the owner has no room.
   */
  prepare(): Uint8Array | undefined {
    this.heap.writable = false;
    this.changes = this.encodeDrafts();
    this.stage = 'prepared';
    return this.changes?.bytes;
  }

  /** What `prepare` would return or throw, while the turn stays open. */
  preview(): Uint8Array | undefined {
    return this.encodeDrafts()?.bytes;
  }

  /**
   * While `look` runs, the views show the state as last committed. The owner's guard must refuse writes.
   * The result is FREEZES if it has tried to freeze a view while a turn is open.
   */
  withoutDrafts<T>(look: () => T): T | typeof FREEZES {
    const { heap } = this;
    const { dirty, loans, frozen } = heap;
    const drafted = dirty || loans ? new Set([...(dirty ?? []), ...(loans?.values() ?? [])]) : [];
    const restorers = Array.from(drafted, (node) => node.hideDraft());
    for (const node of frozen ?? []) restorers.unshift(node.dropView());
    heap.loans = heap.frozen = undefined;
    heap.shared = this.stage !== 'idle';
    try {
      const result = look();
      return heap.refusedFreeze ? FREEZES : result;
    } finally {
      heap.shared = heap.refusedFreeze = false;
      this.thaw();
      heap.frozen = frozen;
      this.recallLoans();
      heap.loans = loans;
      for (const restore of restorers) restore();
    }
  }

  /** Forgets the copies of bytes that a reader was lent. Returns whether it has written to one. */
  recallLoans(): boolean {
    const { heap } = this;
    let changed = false;
    for (const node of heap.loans?.values() ?? []) {
      changed ||= node.changed;
      node.discardDraft();
    }
    heap.loans = undefined;
    return changed;
  }

  /** A state of its own: this one as last committed, with these changes. It costs the whole size. */
  fork(owner: StateOwner, changes: Uint8Array | null, admit?: Admission): TrackedState {
    const source = this.snapshot();
    const restoration = TrackedState.restore(owner, admit);
    try {
      for (let chunk; (chunk = source.next(FORK_CHUNK_BYTES));) restoration.add(chunk);
    } finally {
      source.close();
    }
    const state = restoration.finish();
    if (!changes) return state;
    admit?.(state.footprintOf(changes), state.spareBytes);
    state.apply(changes);
    return state;
  }

  /** Makes the prepared changes part of the state. */
  commit(): void {
    invariant(this.stage === 'prepared', 'only a prepared turn is committed');
    const { heap, changes } = this;
    for (const node of heap.dirty ?? []) {
      if (node.live) continue;
      // The agent holds an object that has left the state. Its writes stay, on this replicant only.
      heap.preserve(node);
      node.replace(node.drafted());
    }
    if (heap.loans)
      this.lapsed = Array.from(heap.loans, ([loan, node]) => [node, new WeakRef(loan)]);
    if (changes?.arrivals) {
      this.onCopied?.(changes.arrivals.map(({ slot }) => slot as object));
      heap.owner.noteCommit?.(changes);
    }
    this.stage = 'idle';
    this.rollback();
    if (!changes) return;
    this.revision++;
    applyChanges(heap, changes);
  }

  /** Ends the turn, if one is open, as if it had never begun. */
  rollback(): void {
    if (this.stage !== 'idle') this.rollbacks++;
    this.discardDrafts();
    this.changes = this.onCopied = undefined;
    this.stage = 'idle';
    this.heap.writable = false;
  }

  /**
   * Commits what `prepare` returned on another replicant. The owner's guard is not asked.
   *
   * @throws DarxError PROTOCOL if the changes do not fit, after which this state is of no use.
   */
  apply(changes: Uint8Array): void {
    invariant(this.stage === 'idle', 'changes are applied between turns');
    this.findLostWrites();
    this.discardDrafts();
    this.revision++;
    applyChanges(this.heap, { bytes: changes });
  }

  /** The state as last committed, whatever happens to it from now on. */
  snapshot(): Snapshot {
    return new SnapshotSource(this.heap);
  }

  /** A plain deep copy of the state as last committed. */
  copy(): unknown {
    return (plainCopy(this.heap.root, 'committed') as unknown[])[0];
  }

  private encodeDrafts(): Changes | undefined {
    invariant(this.stage === 'open', 'only an open turn is prepared');
    const { heap } = this;
    if (heap.collections) for (const views of heap.collections) views.refuseBypass();
    if (heap.loans) {
      // By id, so that the order of mere reads, a log line's for one, has no say in the bytes.
      const changed = [...heap.loans.values()].filter((node) => node.changed);
      for (const node of changed.sort((a, b) => a.id - b.id)) heap.markDirty(node);
    }
    const changes = heap.dirty && prepareChanges(heap, heap.dirty);
    heap.owner.refuseStrayWrite?.(changes);
    if (!changes) return undefined;
    heap.owner.admitChanges?.({
      bytes: this.footprintOf(changes.bytes),
      grows: () => grows(heap, changes),
    });
    return changes;
  }

  private findLostWrites(): void {
    const { heap, lapsed } = this;
    if (!lapsed && !heap.loans) return;
    this.lapsed = undefined;
    const lost =
      [...(heap.loans?.values() ?? [])].some((node) => node.changed) ||
      lapsed?.some(([node, loan]) => node.live && node.differsFrom(loan.deref() as TypedArray));
    if (lost) heap.owner.noteLostWrite?.();
  }

  private discardDrafts(): void {
    const { heap } = this;
    if (heap.dirty) {
      for (const node of heap.dirty) {
        node.dirty = false;
        node.discardDraft();
      }
    }
    if (heap.loans) for (const node of heap.loans.values()) node.discardDraft();
    this.thaw();
    heap.work = 0;
    heap.dirty = heap.loans = heap.frozen = heap.collections = undefined;
  }

  /** Has the next read of whatever was frozen make a new view. */
  private thaw(): void {
    const { heap } = this;
    if (heap.frozen) for (const node of heap.frozen) node.dropView();
    heap.era++;
  }
}
