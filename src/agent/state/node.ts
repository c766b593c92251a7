import type { Kind } from '../../base/codec/format.js';
import { MISSING, NODE, Tracked, type Contents } from '../../base/codec/tracked.js';
import type { Heap } from './heap.js';
import type { RecordReader, RecordWriter } from './records.js';

export { MISSING, NODE, type Contents };

/**
 * What a node holds in one place: a primitive, a node or MISSING. A draft, and a node that has left
 * the state, may also hold anything else that the agent put there, as it is.
 */
export type Slot = unknown;

export const NONE: readonly Slot[] = [];

export function sizeOf({ keys, values }: Contents): number {
  return Math.max(keys.length, values.length);
}

const Flag = { live: 1, dirty: 2, marked: 4, everFrozen: 8 } as const;

/**
 * One object of the state: its committed contents, which only records change, and a draft of what
 * the open turn has done to it. The agent never sees a node, only its view.
 */
export abstract class StateNode extends Tracked {
  /** References from the committed contents of live nodes. */
  references = 0;
  /** In one field, since there is a node for each row. */
  private flags: number = Flag.live;

  constructor(
    readonly heap: Heap,
    readonly kind: Kind,
    public id: number,
  ) {
    super();
  }

  /** Whether it is in the heap. The agent may hold on to a view for longer. */
  get live(): boolean {
    return (this.flags & Flag.live) !== 0;
  }

  set live(on: boolean) {
    this.setFlag(Flag.live, on);
  }

  /** Whether the open turn has written to it. */
  get dirty(): boolean {
    return (this.flags & Flag.dirty) !== 0;
  }

  set dirty(on: boolean) {
    this.setFlag(Flag.dirty, on);
  }

  /** Only used during a sweep, or a walk like it. */
  get marked(): boolean {
    return (this.flags & Flag.marked) !== 0;
  }

  set marked(on: boolean) {
    this.setFlag(Flag.marked, on);
  }

  /** Whether any view of it has been frozen. Asking the view costs more than a read. */
  get everFrozen(): boolean {
    return (this.flags & Flag.everFrozen) !== 0;
  }

  set everFrozen(on: boolean) {
    this.setFlag(Flag.everFrozen, on);
  }

  private setFlag(flag: number, on: boolean): void {
    this.flags = on ? this.flags | flag : this.flags & ~flag;
  }

  /** Has the next read make a new view, since this one is frozen. The result puts it back. */
  dropView(): () => void {
    return () => {};
  }

  abstract committed(): Contents;

  /** Writes the edits that turn the committed contents into the drafted ones. */
  abstract writeDraft(out: RecordWriter): void;

  /** Visits each slot that the draft adds (1) or takes away (-1). */
  compareDraft(_visit: (slot: Slot, sign: 1 | -1) => void): void {}

  /** How many slots V8 may have to copy to make room for one more. */
  get width(): number {
    return 0;
  }

  abstract discardDraft(): void;

  /** Puts the draft aside, until the returned function is called. */
  abstract hideDraft(): () => void;

  /** Carries out the entry or edit whose first byte is `tag`. */
  abstract apply(tag: number, input: RecordReader): void;

  /** Sets the committed contents of a node that is not live, whose references do not count. */
  abstract replace(contents: Contents): void;

  /** Visits each committed key and value that could be a node. */
  abstract forEachSlot(visit: (slot: Slot) => void): void;
}

/** What the agent sees of a slot. */
export function toValue(slot: Slot): unknown {
  if (typeof slot !== 'object') return slot === MISSING ? undefined : slot;
  if (slot instanceof StateNode) return slot.view;
  if (slot) readBack.add(slot);
  return slot;
}

const readBack = new WeakSet<object>();

/** Whether an object of the agent's own has been read from the state, in the turn that put it there. */
export function wasReadBack(slot: Slot): boolean {
  return readBack.has(slot as object);
}

/** The node whose view `value` is, if any. Bytes are not known by this means. */
export function nodeOf(value: unknown): StateNode | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  return (value as { [NODE]?: StateNode })[NODE];
}
