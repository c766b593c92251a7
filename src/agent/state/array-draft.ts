/**
 * What a turn has done to an array, as a piece table: the array is a row of pieces, each either a
 * run of committed elements or a list of new ones. A shift shortens the first run and a push grows
 * the last list, whatever the length. Runs keep their order, so what lies between two of them is
 * one splice. An assignment into a run is noted on the side and cuts nothing.
 */
import { Op } from './format.js';
import type { Slot } from './node.js';
import type { RecordWriter } from './records.js';

interface Run {
  readonly from: number;
  readonly length: number;
}

type Piece = Run | Slot[];

export interface CommittedArray {
  readonly committedLength: number;
  committedAt(index: number): Slot;
}

/** With more pieces than this and than the root of the length, a copy is the cheaper draft. */
const FEW_PIECES = 32;

export class ArrayDraft {
  length: number;
  private pieces: Piece[];
  /** By committed index. */
  private assigned: Map<number, Slot> | undefined;

  constructor(private readonly base: CommittedArray) {
    this.length = base.committedLength;
    this.pieces = this.length > 0 ? [{ from: 0, length: this.length }] : [];
  }

  /** `index` is less than the length, here and in `assign`. */
  at(index: number): Slot {
    for (const piece of this.pieces) {
      if (index >= piece.length) index -= piece.length;
      else return Array.isArray(piece) ? piece[index] : this.inRun(piece.from + index);
    }
  }

  assign(index: number, slot: Slot): void {
    for (const piece of this.pieces) {
      if (index >= piece.length) {
        index -= piece.length;
        continue;
      }
      if (Array.isArray(piece)) piece[index] = slot;
      else (this.assigned ??= new Map()).set(piece.from + index, slot);
      return;
    }
  }

  /** The range lies within the array. The draft keeps `inserted`. */
  splice(start: number, removed: number, inserted: Slot[]): void {
    const end = start + removed;
    if (!this.spliceOneList(start, end, inserted)) {
      this.pieces = joined([...this.cut(0, start), inserted, ...this.cut(end, this.length)]);
    }
    this.length = this.pieces.reduce((sum, piece) => sum + piece.length, 0);
    if (this.pieces.length > FEW_PIECES && this.pieces.length ** 2 > this.length) {
      this.pieces = [this.toArray()];
    }
  }

  toArray(): Slot[] {
    const slots: Slot[] = [];
    for (const piece of this.pieces) {
      for (let i = 0; i < piece.length; i++) {
        slots.push(Array.isArray(piece) ? piece[i] : this.inRun(piece.from + i));
      }
    }
    return slots;
  }

  write(out: RecordWriter): void {
    for (const [index, slot] of this.assigned ?? []) {
      if (!this.keeps(index)) continue;
      out.raw.tagged(Op.assign, index);
      out.slot(slot);
    }
    let position = 0;
    let passed = 0;
    let inserted: Slot[] = [];
    for (const piece of [...this.pieces, { from: this.base.committedLength, length: 0 }]) {
      if (Array.isArray(piece)) {
        inserted = piece;
        continue;
      }
      writeSplice(out, position, piece.from - passed, inserted);
      position += inserted.length + piece.length;
      passed = piece.from + piece.length;
      inserted = [];
    }
  }

  private inRun(index: number): Slot {
    return this.assigned?.has(index) ? this.assigned.get(index) : this.base.committedAt(index);
  }

  private keeps(index: number): boolean {
    return this.pieces.some(
      (piece) => !Array.isArray(piece) && index >= piece.from && index < piece.from + piece.length,
    );
  }

  private spliceOneList(start: number, end: number, inserted: Slot[]): boolean {
    let offset = 0;
    for (const piece of this.pieces) {
      if (Array.isArray(piece) && start >= offset && end <= offset + piece.length) {
        spliceList(piece, start - offset, end - start, inserted);
        return true;
      }
      offset += piece.length;
    }
    return false;
  }

  private cut(start: number, end: number): Piece[] {
    const pieces: Piece[] = [];
    let offset = 0;
    for (const piece of this.pieces) {
      const first = Math.max(start - offset, 0);
      const length = Math.min(end - offset, piece.length) - first;
      offset += piece.length;
      if (length <= 0) continue;
      if (length === piece.length) pieces.push(piece);
      else if (Array.isArray(piece)) pieces.push(piece.slice(first, first + length));
      else pieces.push({ from: piece.from + first, length });
    }
    return pieces;
  }
}

/** The same elements, with no empty piece and no two lists in a row. */
function joined(pieces: Piece[]): Piece[] {
  const result: Piece[] = [];
  for (const piece of pieces) {
    const last = result.at(-1);
    if (Array.isArray(last) && Array.isArray(piece)) spliceList(last, last.length, 0, piece);
    else if (piece.length > 0) result.push(piece);
  }
  return result;
}

function writeSplice(out: RecordWriter, start: number, removed: number, inserted: Slot[]): void {
  if (removed === 0 && inserted.length === 0) return;
  out.raw.tagged(Op.splice, start);
  out.raw.uint(removed);
  out.raw.uint(inserted.length);
  for (const slot of inserted) out.slot(slot);
}

/** Array's own splice takes its elements on the stack, where only so many fit. */
const STACK_ELEMENTS = 1024;

export function spliceList(list: Slot[], start: number, removed: number, inserted: Slot[]): void {
  if (start + removed < list.length && inserted.length <= STACK_ELEMENTS) {
    list.splice(start, removed, ...inserted);
    return;
  }
  const tail = list.slice(start + removed);
  if (start < list.length) list.length = start;
  for (const slot of inserted) list.push(slot);
  for (const slot of tail) list.push(slot);
}
