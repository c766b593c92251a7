/**
 * The idempotency keys whose replies were dropped, at 12 bytes each: 64 bits of the key's SHA-256,
 * and 32 of its message's fingerprint. Among four million, one fresh key in four trillion is
 * mistaken for a known one.
 *
 * They leave by age, oldest first, a generation at a time. No wall clock tells that age, since one
 * that steps forward would end them early. Leaders log the time that they have seen pass, so an
 * outage or a takeover can only keep a key for longer.
 */
import { hash } from 'node:crypto';
import type { DigestsImage, Generation } from './ledger-image.js';

const RECORD_BYTES = 12;
const FINGERPRINT_AT = 8;
const LEAST_CAPACITY = 16;

/** A hash table that chains records. Each slot holds a record's place plus one, or 0 for none. */
interface Index {
  newest: Uint32Array;
  older: Uint32Array;
}

const slotOf = (word: number, slots: Uint32Array): number => (word >>> 1) % slots.length;

/** Whether a key came before with the same handler and arguments, with others, or not at all. */
export type KeyMatch = 'same' | 'different' | 'unknown';

export class KeyDigests {
  /** The records in the order in which they came. Those from `first` up to `end` count. */
  private records: DataView;
  private first = 0;
  private end: number;
  /** Made at the first search, which a backup never makes. */
  private index: Index | undefined;
  /** The records behind the last generation have not begun to age. */
  private readonly generations: Generation[];
  private turns: number;

  constructor([records, generations, turns]: DigestsImage = [new Uint8Array(), [], 0]) {
    this.records = new DataView(new Uint8Array(records).buffer);
    this.end = records.length / RECORD_BYTES;
    this.generations = generations;
    this.turns = turns;
  }

  get size(): number {
    return this.end - this.first;
  }

  compare(key: string, fingerprint: number): KeyMatch {
    const { records } = this;
    const { newest, older } = (this.index ??= this.buildIndex());
    const sought = hash('sha256', key, 'buffer');
    const head = sought.readInt32BE(0);
    const tail = sought.readInt32BE(4);
    // A chain runs from new to old, so it ends at the first record that has left.
    for (let link = newest[slotOf(head, newest)]!; link > this.first; link = older[link - 1]!) {
      const at = (link - 1) * RECORD_BYTES;
      if (records.getInt32(at) !== head || records.getInt32(at + 4) !== tail) continue;
      return records.getUint32(at + FINGERPRINT_AT) === fingerprint >>> 0 ? 'same' : 'different';
    }
    return 'unknown';
  }

  add(key: string, fingerprint: number): void {
    if (this.end === this.capacity) this.resize();
    const at = this.end * RECORD_BYTES;
    const digest = hash('sha256', key, 'buffer');
    this.records.setInt32(at, digest.readInt32BE(0));
    this.records.setInt32(at + 4, digest.readInt32BE(4));
    this.records.setUint32(at + FINGERPRINT_AT, fingerprint >>> 0);
    if (this.index) this.link(this.index, this.end);
    this.end++;
  }

  /** A message other than a control has left the mailbox. Those leave in the order of arrival. */
  turnEnded(): void {
    this.turns++;
  }

  /**
   * Notes that at least `ms` have passed since the last such note. A generation that is `keepMs` old
   * still outlasts the `waiting` messages of the mailbox, since a timely repeat may be among them.
   */
  age(ms: number, keepMs: number, waiting: number): void {
    const { generations } = this;
    let young = this.size;
    for (const generation of generations) {
      young -= generation.size;
      if (generation.ageMs >= keepMs) continue;
      generation.ageMs += ms;
      generation.lastTurn = this.turns + waiting;
    }
    if (young > 0) generations.push({ size: young, ageMs: 0, lastTurn: 0 });
    for (let oldest = generations[0]; oldest; oldest = generations[0]) {
      if (oldest.ageMs < keepMs) break;
      if (waiting > 0 && this.turns < oldest.lastTurn) break;
      this.first += generations.shift()!.size;
    }
    if (this.capacity > 4 * this.size + LEAST_CAPACITY) this.resize();
  }

  image(): DigestsImage {
    return [this.live(), this.generations, this.turns];
  }

  private get capacity(): number {
    return this.records.byteLength / RECORD_BYTES;
  }

  private live(): Uint8Array {
    return new Uint8Array(this.records.buffer, this.first * RECORD_BYTES, this.size * RECORD_BYTES);
  }

  private resize(): void {
    const { size } = this;
    const records = new Uint8Array((LEAST_CAPACITY + Math.ceil(1.5 * size)) * RECORD_BYTES);
    records.set(this.live());
    this.records = new DataView(records.buffer);
    this.first = 0;
    this.end = size;
    this.index = undefined;
  }

  private buildIndex(): Index {
    const { capacity } = this;
    const index = {
      newest: new Uint32Array(1 + (capacity >> 2)),
      older: new Uint32Array(capacity),
    };
    for (let place = this.first; place < this.end; place++) this.link(index, place);
    return index;
  }

  private link({ newest, older }: Index, place: number): void {
    const slot = slotOf(this.records.getInt32(place * RECORD_BYTES), newest);
    older[place] = newest[slot]!;
    newest[slot] = place + 1;
  }
}
