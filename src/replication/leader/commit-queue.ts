import { Queue } from '../../base/queue.js';

export interface Pending {
  /** The last entry of the batch. */
  index: number;
  /** 0 for callbacks that wait behind no batch. */
  bytes: number;
  since: number;
  callbacks: (() => void)[] | undefined;
}

/** A leader's batches that are not committed yet, each with what waits for it. */
export class CommitQueue {
  bytes = 0;
  private readonly batches = new Queue<Pending>();
  /** They also wait for what is appended before `settle`. */
  private loose: (() => void)[] | undefined;

  get oldest(): Pending | undefined {
    return this.batches.at(0);
  }

  add(index: number, bytes: number, since: number): void {
    this.batches.push({ index, bytes, since, callbacks: undefined });
    this.bytes += bytes;
  }

  wait(callback: () => void): void {
    if (this.loose) this.loose.push(callback);
    else this.loose = [callback];
  }

  /** Ties the callbacks so far to the last batch, which ends at `index`. */
  settle(index: number): void {
    const { loose: callbacks, batches } = this;
    if (!callbacks) return;
    this.loose = undefined;
    const last = batches.at(batches.length - 1);
    if (last) last.callbacks = last.callbacks?.concat(callbacks) ?? callbacks;
    else batches.push({ index, bytes: 0, since: 0, callbacks });
  }

  /** The oldest batch, if that is committed. */
  take(committed: number): Pending | undefined {
    const { oldest } = this;
    if (!oldest || oldest.index > committed) return undefined;
    this.bytes -= oldest.bytes;
    return this.batches.shift();
  }
}
