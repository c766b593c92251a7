/**
 * Whether a turn leaves its state larger, for a server that has room only for turns that do not.
 * It weighs the places that the drafts fill against those that they empty, and follows the reference
 * counts as a commit would. A cycle that is dropped counts as kept, which it is until a sweep.
 */
import { Tag, type Kind } from '../../base/codec/format.js';
import type { Changes } from './changes.js';
import { contentsOf } from './contents.js';
import { nodeBytes, slotBytes } from './footprint.js';
import type { Heap } from './heap.js';
import { StateNode, type Slot } from './node.js';

export function grows(heap: Heap, { arrivals = [] }: Changes): boolean {
  // The counts change in place and are put back, since there is no room for a table of them.
  const gained: StateNode[] = [];
  const lost: StateNode[] = [];
  let growth = 0;
  const weigh = (value: Slot, sign: 1 | -1): void => {
    const slot = value instanceof StateNode ? value : heap.toSlot(value);
    growth += sign * slotBytes(slot);
    if (!(slot instanceof StateNode) || !slot.live) return;
    slot.references += sign;
    (sign > 0 ? gained : lost).push(slot);
  };
  const weighObject = (object: Slot, kind: Kind, sign: 1 | -1): void => {
    growth += sign * nodeBytes(kind);
    if (kind === Tag.bytes) return;
    const { keys, values } =
      object instanceof StateNode ? object.drafted() : contentsOf(object as object, kind);
    for (const slots of [keys, values])
      for (const slot of slots) if (sign > 0 || growth > 0) weigh(slot, sign);
  };

  try {
    for (const node of heap.dirty ?? []) if (node.live) node.compareDraft(weigh);
    for (const { slot, kind } of arrivals) weighObject(slot, kind, 1);
    for (const node of lost) {
      if (growth <= 0) break;
      if (node.references > 0 || node.marked) continue;
      node.marked = true;
      weighObject(node, node.kind, -1);
    }
    return growth > 0;
  } finally {
    for (const node of gained) node.references--;
    for (const node of lost) {
      node.references++;
      node.marked = false;
    }
  }
}
