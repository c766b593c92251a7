import { DarxError, TaskShell } from 'darx';

const PAY_WITHIN_MS = 3 * 86_400_000;

/** The stock of one article. Holds go by order, so it does no harm to release one that was never made. */
export class Stock extends TaskShell {
  static readers = ['levels'];

  state = { free: 0, sold: 0, holds: new Map<string, number>() };

  levels(): { free: number; held: number; sold: number } {
    const { free, sold, holds } = this.state;
    return { free, held: [...holds.values()].reduce((sum, count) => sum + count, 0), sold };
  }

  receive(count: number): void {
    this.state.free += count;
  }

  reserve(order: string, count: number): boolean {
    if (count > this.state.free) return false;
    this.state.free -= count;
    this.state.holds.set(order, count);
    return true;
  }

  release(order: string): void {
    this.state.free += this._takeHold(order);
  }

  sell(order: string): void {
    this.state.sold += this._takeHold(order);
  }

  _takeHold(order: string): number {
    const count = this.state.holds.get(order) ?? 0;
    this.state.holds.delete(order);
    return count;
  }
}

export type Outcome = 'paid' | 'sold out' | 'unpaid' | 'cancelled';

/**
 * One order, from its placing to its end. While it waits for the payment it is asleep, and costs no memory.
 *
 * The shop calls `darx.task(Order, id).begin.place(…)`. Its payment webhook calls `signal('paid')` on
 * `darx.findTask('Order/' + id)`, which unlike `task` does not start an order that has ended. A payment can
 * cross with a timeout or a cancel, so the shop keeps the money only if the job's result is `paid`.
 */
export class Order extends TaskShell {
  static readers = ['status'];

  state = { status: 'new' as 'new' | 'awaiting payment' | Outcome };

  status(): string {
    return this.state.status;
  }

  async place(article: string, count: number): Promise<Outcome> {
    if (!Number.isInteger(count) || count < 1) throw new RangeError('Order one or more.');
    const { ctx } = this;
    const stock = ctx.task(Stock, article);
    const outcome = await this._collect(article, count);
    // The send and the end commit together, and the send is delivered before the agent is gone.
    if (outcome === 'paid') void stock.send.sell(ctx.key);
    else void stock.send.release(ctx.key);
    ctx.terminate();
    return (this.state.status = outcome);
  }

  async _collect(article: string, count: number): Promise<Outcome> {
    const { ctx } = this;
    try {
      if (!(await ctx.task(Stock, article).call.reserve(ctx.key, count))) return 'sold out';
      this.state.status = 'awaiting payment';
      ctx.emit('Your items are reserved for three days.');
      await ctx.waitFor('paid', { timeoutMs: PAY_WITHIN_MS });
      return 'paid';
    } catch (error) {
      // To throw again would roll back the release.
      if (error instanceof DarxError && error.code === 'TIMEOUT') return 'unpaid';
      if (error instanceof DarxError && error.code === 'CANCELLED') return 'cancelled';
      throw error;
    }
  }
}
