import type { Entry } from '../../agent/ledger/entry.js';
import { invariant } from '../../base/assert.js';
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
    const last = this.batches.at(this.batches.length - 1);
    const [epoch, index] = last ? [last.epoch, last.lastIndex] : this.base;
    invariant(batch.firstIndex === index + 1, 'a log has no gaps');
    invariant(batch.epoch >= epoch, 'the epochs of a log never fall');
    this.batches.push(batch);
    this.bytes += weigh(batch);
  }

  /** Whether a replicant at this position has our history, and can go on from the tail. */
  continues([epoch, index]: Position): boolean {
    const [baseEpoch, baseIndex] = this.base;
    return epoch === (index === baseIndex ? baseEpoch : this.batchWith(index)?.epoch);
  }

  /** The entries that follow `index`, to the end of their batch. */
  after(index: number): DarxMessage | undefined {
    const batch = this.batchWith(index + 1);
    if (!batch || batch.firstIndex === index + 1) return batch;
    const rest = unpack<Entry[]>(batch.changes).slice(index + 1 - batch.firstIndex);
    return { ...batch, firstIndex: index + 1, changes: pack(rest), inputs: undefined };
  }

  /**
   * Forgets the entries up to `unwanted`, which nobody needs. While it is larger than `mostBytes` it
   * also forgets those up to `spare`; whoever needed them then gets a snapshot.
   */
  trim(unwanted: number, spare: number, mostBytes: number): void {
    for (let batch = this.batches.at(0); batch; batch = this.batches.at(0)) {
      if (batch.lastIndex > (this.bytes > mostBytes ? spare : unwanted)) return;
      this.batches.shift();
      this.bytes -= weigh(batch);
      this.base = [batch.epoch, batch.lastIndex];
    }
  }

  private batchWith(index: number): DarxMessage | undefined {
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
