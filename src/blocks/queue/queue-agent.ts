import { checkEncoded } from '../common/checks.js';
import {
  emptyGroup,
  GroupAgent,
  type GroupEvent,
  type MemberReceipt,
  type Receipt,
} from '../common/group-agent.js';
import { applyToQueue, type QueueChange, type QueueItem, type QueueState } from './queue-state.js';
import type { Address } from '../common/view.js';

/** Orders the writes to a `DistributedQueue`. It knows nothing of waiting: members do that. */
export class QueueAgent extends GroupAgent<QueueChange> {
  static override type = 'darx.queue';

  override state: QueueState = { ...emptyGroup(), items: new Map(), head: 0, held: new Map() };

  add(from: Address, values: Uint8Array[]): Receipt {
    this._hear(from);
    values.forEach(checkEncoded);
    return this._publish({ kind: 'add', values });
  }

  addAtHead(from: Address, value: Uint8Array): Receipt {
    this._hear(from);
    checkEncoded(value);
    return this._publish({ kind: 'add-at-head', value });
  }

  remove(from: Address): Receipt & { item?: QueueItem } {
    this._hear(from);
    const item = this.#first();
    if (item) this._publish({ kind: 'remove' });
    return { serial: this.state.serial, item };
  }

  /** The reply's serial is the item's lease. */
  take(from: Address): MemberReceipt & { item?: QueueItem } {
    const member = this._hear(from);
    const item = member ? this.#first() : undefined;
    if (item) this._publish({ kind: 'take', holder: from });
    return { serial: this.state.serial, member, item };
  }

  settle(from: Address, lease: number, done: boolean): MemberReceipt {
    const member = this._hear(from);
    if (member && this.state.held.get(lease)?.holder === from) {
      this._publish({ kind: done ? 'ack' : 'release', lease });
    }
    return { serial: this.state.serial, member };
  }

  reset(from: Address): Receipt {
    this._hear(from);
    return this._publish({ kind: 'reset' });
  }

  protected override _apply(event: QueueChange | GroupEvent): void {
    applyToQueue(this.state, event);
  }

  #first(): QueueItem | undefined {
    const item = this.state.items.get(this.state.head);
    return item && { ...item };
  }
}
