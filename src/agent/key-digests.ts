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

export class KeyDigests {
  /** The records in the order in which they came. Those from `first` up to `end` count. */
  private records: Buffer;
  private first = 0;
  private end: number;
  /** Made at the first search, which a backup never makes. */
  private index: Index | undefined;
  /** The records behind the last generation have not begun to age. */
  private readonly generations: Generation[];
  private turns: number;

  constructor([records, generations, turns]: DigestsImage = [new Uint8Array(), [], 0]) {
    this.records = Buffer.from(records);
    this.end = records.length / RECORD_BYTES;
    this.generations = generations;
    this.turns = turns;
  }

  get size(): number {
    return this.end - this.first;
  }

  /** Whether the key came with this fingerprint or another. Undefined if it is not here. */
  matches(key: string, fingerprint: number): boolean | undefined {
    const { records } = this;
    const { newest, older } = (this.index ??= this.buildIndex());
    const sought = hash('sha256', key, 'buffer');
    const low = sought.readUInt32LE(0);
    const high = sought.readUInt32LE(4);
    // A chain runs from new to old, so it ends at the first record that has left.
    for (let link = newest[low % newest.length]!; link > this.first; link = older[link - 1]!) {
      const at = (link - 1) * RECORD_BYTES;
      if (records.readUInt32LE(at) !== low || records.readUInt32LE(at + 4) !== high) continue;
      return records.readUInt32LE(at + FINGERPRINT_AT) === fingerprint >>> 0;
    }
    return undefined;
  }

  add(key: string, fingerprint: number): void {
    if (this.end === this.capacity) this.resize();
    const at = this.end * RECORD_BYTES;
    hash('sha256', key, 'buffer').copy(this.records, at, 0, FINGERPRINT_AT);
    this.records.writeUInt32LE(fingerprint >>> 0, at + FINGERPRINT_AT);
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
    for (let oldest; (oldest = generations[0]) && oldest.ageMs >= keepMs;) {
      if (waiting > 0 && this.turns < oldest.lastTurn) break;
      this.first += generations.shift()!.size;
    }
    if (this.capacity > 4 * this.size + LEAST_CAPACITY) this.resize();
  }

  image(): DigestsImage {
    return [this.live(), this.generations, this.turns];
  }

  private get capacity(): number {
    return this.records.length / RECORD_BYTES;
  }

  private live(): Uint8Array {
    return this.records.subarray(this.first * RECORD_BYTES, this.end * RECORD_BYTES);
  }

  private resize(): void {
    const { size } = this;
    const records = Buffer.alloc((LEAST_CAPACITY + Math.ceil(1.5 * size)) * RECORD_BYTES);
    records.set(this.live());
    this.records = records;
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
    const slot = this.records.readUInt32LE(place * RECORD_BYTES) % newest.length;
    older[place] = newest[slot]!;
    newest[slot] = place + 1;
  }
}
