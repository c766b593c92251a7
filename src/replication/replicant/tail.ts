import type { Entry } from '../../agent/ledger/entry.js';
import { pack, unpack } from '../../base/pack.js';
import { Queue } from '../../base/queue.js';
import type { DarxMessage } from '../strategy/replicant-info.js';
import type { Position } from '../view/view.js';

/** What a batch weighs in memory besides its bytes. */
export const OVERHEAD_BYTES = 200;

function weigh(batch: DarxMessage): number {
  return batch.changes.length + (batch.inputs?.length ?? 0) + OVERHEAD_BYTES;
}

/** The latest entries, kept in memory for whoever is a little behind. A batch has one epoch. */
export class Tail {
  bytes = 0;
  private readonly batches = new Queue<DarxMessage>();

  /** `base` is the position just before the first entry. */
  constructor(private base: Position) {}

  push(batch: DarxMessage): void {
    this.batches.push(batch);
    this.bytes += weigh(batch);
  }

  /** Whether a replicant at this position has our history, and can go on from the tail. */
  continues([epoch, index]: Position): boolean {
    return epoch === (index === this.base[1] ? this.base[0] : this.holding(index)?.epoch);
  }

  /** The entries that follow `index`, to the end of their batch. */
  after(index: number): DarxMessage | undefined {
    const batch = this.holding(index + 1);
    if (!batch || batch.firstIndex === index + 1) return batch;
    const rest = unpack<Entry[]>(batch.changes).slice(index + 1 - batch.firstIndex);
    return { ...batch, firstIndex: index + 1, changes: pack(rest), inputs: undefined };
  }

  /** Forgets up to `unwanted`, and up to `spare` as long as more than `mostBytes` are left. */
  trim(unwanted: number, spare: number, mostBytes: number): void {
    for (let batch; (batch = this.batches.at(0));) {
      if (batch.lastIndex > (this.bytes > mostBytes ? spare : unwanted)) return;
      this.batches.shift();
      this.bytes -= weigh(batch);
      this.base = [batch.epoch, batch.lastIndex];
    }
  }

  private holding(index: number): DarxMessage | undefined {
    let [low, high] = [0, this.batches.length - 1];
    for (let middle = high; low <= high; middle = (low + high) >> 1) {
      const batch = this.batches.at(middle)!;
      if (index < batch.firstIndex) high = middle - 1;
      else if (index > batch.lastIndex) low = middle + 1;
      else return batch;
    }
    return undefined;
  }
}
