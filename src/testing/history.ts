import { DarxError } from '../base/errors.js';
import type { Operation } from './linearizable.js';

/**
 * Records calls for `checkLinearizable`. Its times are a counter, so they order the calls of all
 * clients in this process exactly, under real and virtual time alike.
 *
 * @example
 * ```ts
 * const history = new History<number, number>();
 * await history.record(5, () => counter.call.add(5));
 * ```
 */
export class History<Input = unknown, Output = unknown> {
  private readonly recorded = new Set<Operation<Input, Output>>();
  private time = 0;

  /** All so far. A call that has not ended counts as one of unknown outcome. */
  get operations(): Operation<Input, Output>[] {
    return [...this.recorded].map((operation) => ({ ...operation }));
  }

  /**
   * Makes the call, and resolves with its reply, or with `undefined` if it ends in a `DarxError`
   * that has an `outcome`. A call that was surely not handled is left out of the history. Any other
   * error is thrown on, and leaves an unknown outcome: to check a handler's own errors, catch them
   * in `call` and return them as outputs.
   */
  async record(input: Input, call: () => Promise<Output>): Promise<Output | undefined> {
    const operation: Operation<Input, Output> = { input, start: ++this.time };
    this.recorded.add(operation);
    try {
      operation.output = await call();
      operation.end = ++this.time;
    } catch (error) {
      if (!(error instanceof DarxError) || !error.outcome) throw error;
      if (error.outcome === 'not-handled') this.recorded.delete(operation);
    }
    return operation.output;
  }
}
