// The queue, as its agent and every member hold it. Items lie in a map by position, between two
// counters, so that both ends cost the same however long the queue is.
import type { GroupEvent, GroupState } from '../common/group-agent.js';
import type { Address } from '../common/view.js';

export interface QueueItem {
  value: Uint8Array;
  /** How often it was taken and came back. */
  returns: number;
}

export interface QueueState extends GroupState {
  items: Map<number, QueueItem>;
  /** The position of the first item. The others follow without a gap. */
  head: number;
  /** Taken and not yet acknowledged, by the serial of the taking. */
  held: Map<number, QueueItem & { holder: Address }>;
}

export type QueueChange =
  | { kind: 'add'; values: Uint8Array[] }
  | { kind: 'add-at-head'; value: Uint8Array }
  | { kind: 'remove' }
  | { kind: 'take'; holder: Address }
  | { kind: 'ack' | 'release'; lease: number }
  | { kind: 'reset' };

export type QueueNotice =
  | { what: 'itemAdded' | 'itemRemoved'; value: Uint8Array; atHead: boolean }
  | { what: 'cleared' | 'reloaded' };

function addAtHead(state: QueueState, item: QueueItem): QueueNotice {
  state.items.set(--state.head, item);
  return { what: 'itemAdded', value: item.value, atHead: true };
}

function giveBack(state: QueueState, lease: number): QueueNotice {
  const { value, returns } = state.held.get(lease)!;
  state.held.delete(lease);
  return addAtHead(state, { value, returns: returns + 1 });
}

export function applyToQueue(state: QueueState, event: QueueChange | GroupEvent): QueueNotice[] {
  const { items, held } = state;
  switch (event.kind) {
    case 'add':
      return event.values.map((value) => {
        items.set(state.head + items.size, { value, returns: 0 });
        return { what: 'itemAdded', value, atHead: false };
      });
    case 'add-at-head':
      return [addAtHead(state, { value: event.value, returns: 0 })];
    case 'remove':
    case 'take': {
      const { value, returns } = items.get(state.head)!;
      items.delete(state.head++);
      if (event.kind === 'take') held.set(state.serial, { value, returns, holder: event.holder });
      return [{ what: 'itemRemoved', value, atHead: true }];
    }
    case 'ack':
      held.delete(event.lease);
      return [];
    case 'release':
      return [giveBack(state, event.lease)];
    case 'reset':
      items.clear();
      held.clear();
      return [{ what: 'cleared' }];
    case 'view':
      // The last taken goes back first, which leaves them in their old order.
      return [...held]
        .filter(([, { holder }]) => event.view.left.includes(holder))
        .reverse()
        .map(([lease]) => giveBack(state, lease));
    default:
      return [];
  }
}
