import { DarxError, decodeValue, type DarxClient } from '../../api.js';
import { Block } from '../local-copy/block.js';
import { check, checkCount, checkOptions, checkSize, encode, show } from '../common/checks.js';
import { hasCode } from '../common/errors.js';
import { BLOCK_LIMITS, PATIENT_MS } from '../common/limits.js';
import { Listeners } from '../common/listeners.js';
import { openGroup, type Group } from '../common/membership.js';
import type { BlockOptions, WaitOptions } from '../common/options.js';
import { QueueAgent } from './queue-agent.js';
import {
  applyToQueue,
  type QueueChange,
  type QueueItem,
  type QueueNotice,
  type QueueState,
} from './queue-state.js';
import { QueueWaits } from './queue-waits.js';
import { Replica } from '../local-copy/local-copy.js';
import type { Address, View } from '../common/view.js';
import { pause } from '../common/waiting.js';

/** Hears of changes, in the same order on every member. Its methods are not awaited. */
export interface QueueListener<Item> {
  /** Also for an item that was taken and has come back, which is always at the head. */
  itemAdded?(item: Item, atHead: boolean): unknown;
  /** It was removed or taken. */
  itemRemoved?(item: Item): unknown;
  /** The queue was reset. */
  cleared?(): unknown;
  /** This member fell far behind and missed notifications. `contents()` is right again. */
  reloaded?(): unknown;
  viewChanged?(view: View): unknown;
}

/** An item that is out of the queue for now. It returns to the head unless it is acknowledged. */
export interface Delivery<Item> {
  readonly item: Item;
  /** 1 the first time that the item is handed out. */
  readonly attempt: number;
  /**
   * Ends the item for good. Rejects with CONFLICT if this member was excluded meanwhile, so that the
   * item has gone back to the queue. After any other failure the client keeps trying in the
   * background, and another call tells how that went.
   */
  ack(): Promise<void>;
  /** Puts the item back at the head. It does nothing once the item is acknowledged or back. */
  release(): Promise<void>;
}

interface Taken {
  item: QueueItem;
  holder: Address;
  lease: number;
}

/**
 * A first-in, first-out queue that every member holds a copy of. Each item goes to one consumer.
 * `undefined` cannot be an item.
 *
 * @example
 * ```ts
 * const jobs = await DistributedQueue.open<string>(darx, 'jobs');
 * await jobs.add('resize photo 17');
 * for await (const job of jobs.deliveries()) {
 *   await work(job.item);
 *   await job.ack();
 * }
 * ```
 */
export class DistributedQueue<Item = unknown> extends Block {
  /** @internal */
  protected readonly replica: Replica<QueueState, QueueChange>;
  private readonly listeners: Listeners<QueueListener<Item>>;
  private readonly waits: QueueWaits;
  /** For calls that move an item, which would be lost with their answer. */
  private readonly patient: Group<QueueAgent>['task']['call'];

  /** Joins the queue of this name, which is created if need be, and loads it. */
  static async open<Item = unknown>(
    darx: DarxClient,
    name: string,
    options: BlockOptions = {},
  ): Promise<DistributedQueue<Item>> {
    const queue = new DistributedQueue<Item>(await openGroup(darx, QueueAgent, name, options));
    await queue.replica.open();
    return queue;
  }

  private constructor(private readonly group: Group<QueueAgent>) {
    super();
    this.patient = group.task.with({ timeoutMs: PATIENT_MS }).call;
    this.listeners = new Listeners(group.report);
    this.waits = new QueueWaits(group.darx.clock, group.label, () => this.size, group.report);
    this.replica = new Replica(group, {
      apply: (state, event) => this.tell(applyToQueue(state, event)),
      reloaded: () => this.tell([{ what: 'reloaded' }]),
      viewChanged: (view) => this.listeners.each((one) => one.viewChanged?.(view)),
      closed: (error) => {
        this.listeners.clear();
        this.waits.stop(error);
      },
    });
  }

  /** How many items wait. */
  get size(): number {
    return this.replica.state.items.size;
  }

  /** How many items are taken and not yet acknowledged, by any member. */
  get unacknowledged(): number {
    return this.replica.state.held.size;
  }

  /** The first item, which stays in the queue. */
  peek(): Item | undefined {
    const { items, head } = this.replica.state;
    const first = items.get(head);
    return first && (decodeValue(first.value) as Item);
  }

  /** The waiting items, first to last. */
  contents(): Item[] {
    const { items, head } = this.replica.state;
    return Array.from(
      { length: items.size },
      (_, offset) => decodeValue(items.get(head + offset)!.value) as Item,
    );
  }

  /** Adds an item at the tail. */
  add(item: Item): Promise<void> {
    return this.addAll([item]);
  }

  /** Adds the items at the tail, all or none, with no other item between them. */
  async addAll(items: Iterable<Item>): Promise<void> {
    this.replica.assertOpen();
    check(
      typeof items === 'object' && items !== null && Symbol.iterator in items,
      () => `Cannot add all of ${show(items)}. Pass an array or another iterable, or use add().`,
    );
    const values: Uint8Array[] = [];
    let bytes = 0;
    for (const item of items) {
      checkCount(values.push(this.encode(item)), 'items');
      checkSize((bytes += values.at(-1)!.length), `these items to the ${this.group.label}`);
    }
    await this.replica.shown(this.group.task.call.add(this.address, values));
  }

  /** Adds an item before all others. */
  async addAtHead(item: Item): Promise<void> {
    this.replica.assertOpen();
    await this.replica.shown(this.group.task.call.addAtHead(this.address, this.encode(item)));
  }

  /**
   * Removes the first item for good. If there is none it waits for `timeoutMs`, 0 by default, and
   * then resolves with `undefined`.
   *
   * A wait that ends swallows no item: if the queue is being asked at that moment, the answer is
   * awaited and an item wins. With no answer in 30 s more it rejects with UNAVAILABLE, and an item
   * that comes later is put back. If this process dies with an item, the item is gone: see `take`.
   */
  async remove(options: WaitOptions = {}): Promise<Item | undefined> {
    this.replica.assertOpen();
    const item = await this.waits.wait(
      {
        ask: async () => (await this.replica.shown(this.patient.remove(this.address))).item,
        putBack: ({ value }) => this.insist(() => this.patient.addAtHead(this.address, value)),
      },
      options,
    );
    return item && (decodeValue(item.value) as Item);
  }

  /**
   * Waits like `remove`, but only borrows the item. If this member closes, dies or is excluded
   * before `ack()`, the item returns to the head and is delivered again.
   */
  async take(options: WaitOptions = {}): Promise<Delivery<Item> | undefined> {
    this.replica.assertOpen();
    const taken = await this.waits.wait(
      {
        ask: () => this.borrow(),
        putBack: ({ holder, lease }) =>
          this.insist(() => this.patient.settle(holder, lease, false)),
      },
      options,
    );
    return taken && this.deliveryOf(taken);
  }

  /** Takes item after item, waiting as long as need be. It ends on `close()` or when `signal` aborts. */
  async *deliveries(options: Pick<WaitOptions, 'signal'> = {}): AsyncGenerator<Delivery<Item>> {
    this.replica.assertOpen();
    checkOptions(options, ['signal']);
    try {
      for (;;) yield (await this.take({ timeoutMs: Infinity, signal: options.signal }))!;
    } catch (error) {
      const asked = hasCode(error, 'ABORTED') || (hasCode(error, 'CLOSED') && !error.cause);
      if (!asked) throw error;
    }
  }

  /** Drops every item. Those that are taken do not come back. */
  async reset(): Promise<void> {
    this.replica.assertOpen();
    await this.replica.shown(this.group.task.call.reset(this.address));
  }

  /** @returns a function that removes the listener */
  addListener(listener: QueueListener<Item>): () => void {
    this.replica.assertOpen();
    return this.listeners.add(listener);
  }

  /** It is told nothing from now on. */
  removeListener(listener: QueueListener<Item>): void {
    this.listeners.delete(listener);
  }

  private encode(item: Item): Uint8Array {
    const { label } = this.group;
    check(
      item !== undefined,
      () => `Cannot add undefined to the ${label}, where it means that there is no item. Add null.`,
    );
    return encode(item, `an item of the ${label}`);
  }

  private async borrow(): Promise<Taken | undefined> {
    for (;;) {
      const holder = this.address;
      const { member, item, serial } = await this.replica.shown(this.patient.take(holder));
      this.replica.assertOpen();
      if (member) return item && { item, holder, lease: serial };
      await this.replica.excluded(holder);
    }
  }

  /** Repeats a call for as long as the agent turns it away unhandled. */
  private async insist(call: () => Promise<unknown>): Promise<void> {
    for (;;) {
      try {
        await call();
        return;
      } catch (error) {
        if (!hasCode(error, 'MAILBOX_FULL', 'POISON_MESSAGE')) throw error;
        await pause(this.group.darx, BLOCK_LIMITS.retryMs);
      }
    }
  }

  private deliveryOf({ item, holder, lease }: Taken): Delivery<Item> {
    let settled: 'acknowledged' | 'back' | undefined;
    let previous: Promise<unknown> = Promise.resolve();
    const settle = (done: boolean): Promise<void> => {
      // One after the other, so that the second knows what the first did.
      const next = previous.then(async () => {
        if (!settled) {
          this.replica.assertOpen();
          if (!done) settled = 'back';
          try {
            const write = this.group.task.call.settle(holder, lease, done);
            settled = (await this.replica.shown(write)).member && done ? 'acknowledged' : 'back';
          } catch (error) {
            // A consumer that moves on would otherwise hold the item for as long as it lives.
            this.insist(() => this.patient.settle(holder, lease, done)).catch(() => {});
            throw error;
          }
        }
        if (!done || settled === 'acknowledged') return;
        throw new DarxError(
          'CONFLICT',
          `Cannot acknowledge an item of the ${this.group.label}: it was released, or ${holder} was excluded for its silence, so it is delivered again. Make the work safe to repeat.`,
        );
      });
      previous = next.catch(() => {});
      return next;
    };
    return {
      item: decodeValue(item.value) as Item,
      attempt: item.returns + 1,
      ack: () => settle(true),
      release: () => settle(false),
    };
  }

  private tell(notices: QueueNotice[]): void {
    this.listeners.tell(notices, (listener, notice) => {
      if (!('value' in notice)) return listener[notice.what]?.();
      return notice.what === 'itemAdded'
        ? listener.itemAdded?.(decodeValue(notice.value) as Item, notice.atHead)
        : listener.itemRemoved?.(decodeValue(notice.value) as Item);
    });
    this.waits.wake();
  }
}
