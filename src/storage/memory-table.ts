import { between, firstRows, sortedRows } from './sorted-rows.js';
import { checkKey, type Table } from './table.js';

/**
 * Keeps each value as a string of one byte to a character. That costs 16 bytes more than the value,
 * where an array costs 200 and may keep the larger buffer that it was cut from alive.
 */
export class MemoryTable implements Table {
  constructor(readonly rows = sortedRows<string>()) {}

  get(key: string): Uint8Array | undefined {
    const text = this.rows.get(key);
    return text === undefined ? undefined : bytesOf(text);
  }

  put(key: string, value: Uint8Array): void {
    checkKey(key);
    this.rows.set(
      key,
      Buffer.from(value.buffer, value.byteOffset, value.length).toString('latin1'),
    );
  }

  remove(key: string): void {
    this.rows.delete(key);
  }

  range(from: string, to: string, limit: number): [string, Uint8Array][] {
    return firstRows(between(this.rows, from, to), limit, bytesOf);
  }
}

function bytesOf(text: string): Uint8Array {
  return Buffer.from(text, 'latin1');
}
