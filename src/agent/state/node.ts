import type { Kind } from '../../base/codec/format.js';
import type { Heap } from './heap.js';
import type { RecordReader, RecordWriter } from './records.js';

/** An absent key, or a hole in an array. */
export const MISSING = Symbol('missing');

/** The property by which a view gives away its node. */
export const NODE = Symbol('node');

/**
 * What a node holds in one place: a primitive, a node or MISSING. A draft, and a node that has left
 * the state, may also hold anything else that the agent put there, as it is.
 */
export type Slot = unknown;

/**
 * A shallow copy of an object of any kind. A Set has keys only and an array values only; the one
 * value of a Date is its time, and that of a Uint8Array its bytes.
 */
export interface Contents {
  readonly keys: readonly Slot[];
  readonly values: readonly Slot[];
}

export const NONE: readonly Slot[] = [];

export function sizeOf({ keys, values }: Contents): number {
  return Math.max(keys.length, values.length);
}

/**
 * One object of the state: its committed contents, which only records change, and a draft of what
 * the open turn has done to it. The agent never sees a node, only its view.
 */
export abstract class StateNode {
  /** References from the committed contents of live nodes. */
  references = 0;
  /** Whether it is in the heap. The agent may hold on to a view for longer. */
  live = true;
  /** Whether the open turn has written to it. */
  dirty = false;
  /** Only used during a sweep. */
  marked = false;

  constructor(
    readonly heap: Heap,
    readonly kind: Kind,
    public id: number,
  ) {}

  abstract get view(): object;

  abstract committed(): Contents;

  /** The contents as the open turn sees them. */
  abstract drafted(): Contents;

  /** Writes the edits that turn the committed contents into the drafted ones. */
  abstract writeDraft(out: RecordWriter): void;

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
  if (slot instanceof StateNode) return slot.view;
  return slot === MISSING ? undefined : slot;
}

/** The node whose view `value` is, if any. Bytes are not known by this means. */
export function nodeOf(value: unknown): StateNode | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  return (value as { [NODE]?: StateNode })[NODE];
}
