import { hasCode } from '../../base/assert.js';
import type { Table } from '../../storage/store.js';

/**
 * A table that goes blank at the first damaged row. The store has told the server of the damage,
 * which stops the group; a throw would end the server.
 */
export class GuardedTable implements Table {
  /** Once set, reads give nothing and nothing is written, so what was read since is not to be trusted. */
  damaged = false;

  constructor(private readonly table: Table) {}

  get(row: string): Uint8Array | undefined {
    try {
      return this.damaged ? undefined : this.table.get(row);
    } catch (error) {
      this.noteDamage(error);
      return undefined;
    }
  }

  range(from: string, to: string, limit: number): [row: string, value: Uint8Array][] {
    try {
      return this.damaged ? [] : this.table.range(from, to, limit);
    } catch (error) {
      this.noteDamage(error);
      return [];
    }
  }

  put(row: string, value: Uint8Array): void {
    if (!this.damaged) this.table.put(row, value);
  }

  remove(row: string): void {
    if (!this.damaged) this.table.remove(row);
  }

  private noteDamage(error: unknown): void {
    if (!hasCode(error, 'STORAGE_DAMAGED')) throw error;
    this.damaged = true;
  }
}
