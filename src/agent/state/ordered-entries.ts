/**
 * Keys and values in order of insertion, in one array in which a removal leaves a gap.
 *
 * A Map would do, but V8 keeps deleted entries until it rehashes, and walks past them. A key that is
 * deleted and set again, as in an LRU cache, or a first key that is taken, as in a queue, then costs
 * more the larger the Map is. And most objects have too few keys to be worth a hash table.
 */
import { MISSING, type Slot } from './node.js';

const FEW_ENTRIES = 8;

export class OrderedEntries {
  size = 0;
  /** Key, value, key, value; a gap's key is MISSING. It is replaced, not rewritten, to close gaps. */
  cells: Slot[] = [];
  /** The position of the first key, or the length if there is none. */
  first = 0;
  /** Where each key is or, until the gaps are closed, was. */
  private positions: Map<Slot, number> | undefined;

  /** The key's value, or MISSING. */
  get(key: Slot): Slot {
    const position = this.find(key);
    return position < 0 ? MISSING : this.cells[position + 1];
  }

  /** Returns the value that the key had, or MISSING. */
  set(key: Slot, value: Slot): Slot {
    const { cells } = this;
    const position = this.find(key);
    if (position >= 0) {
      const old = cells[position + 1];
      cells[position + 1] = value;
      return old;
    }
    this.size++;
    this.positions?.set(key, cells.length);
    cells.push(key, value);
    if (!this.positions && cells.length > 2 * FEW_ENTRIES) this.closeGaps();
    return MISSING;
  }

  /** Returns the value that the key had, or MISSING. */
  delete(key: Slot): Slot {
    const { cells } = this;
    const position = this.find(key);
    if (position < 0) return MISSING;
    const old = cells[position + 1];
    cells[position] = cells[position + 1] = MISSING;
    this.size--;
    while (cells[this.first] === MISSING) this.first += 2;
    if (cells.length > 4 * this.size + 2 * FEW_ENTRIES) this.closeGaps();
    return old;
  }

  /** The keys (column 0) or the values (column 1). */
  column(column: 0 | 1): Slot[] {
    const { cells } = this;
    const slots = new Array<Slot>(this.size);
    let count = 0;
    for (let at = this.first; at < cells.length; at += 2) {
      if (cells[at] !== MISSING) slots[count++] = cells[at + column];
    }
    return slots;
  }

  private find(key: Slot): number {
    const { cells } = this;
    if (this.positions) {
      const position = this.positions.get(key);
      return position === undefined || cells[position] === MISSING ? -1 : position;
    }
    for (let at = this.first; at < cells.length; at += 2) {
      if (cells[at] === key || (Number.isNaN(key) && Number.isNaN(cells[at]))) return at;
    }
    return -1;
  }

  private closeGaps(): void {
    const cells = (this.cells = this.cells.filter((cell) => cell !== MISSING));
    this.first = 0;
    this.positions = this.size > FEW_ENTRIES ? new Map() : undefined;
    for (let at = 0; at < cells.length; at += 2) this.positions?.set(cells[at], at);
  }
}
