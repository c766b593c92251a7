// A channel is the agent's stream of events: publishing is what gives messages and views one order.
// The agent keeps no message. Its state serves two purposes.
//
// Flow control. Each batch moves the channel's position on by its cost, and members report how far
// they have got. Batches are refused while the slowest is a window behind.
//
// State transfer. A request is an event too, so the provider takes its state at a known place in the
// stream and the joiner goes on from that very place. The state itself passes through one slot, a
// chunk at a time, and the other members never see it.
import { checkEncoded } from '../common/checks.js';
import {
  emptyGroup,
  GroupAgent,
  type GroupEvent,
  type GroupState,
  type MemberReceipt,
  type Receipt,
} from '../common/group-agent.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import type { Address } from '../common/view.js';

/** The first two are for a member's receiver, and the others for its dispatcher. */
export type Lane = 'regular' | 'oob' | 'request' | 'response';

export interface Batch {
  lane: Lane;
  destination: Address | undefined;
  messages: Uint8Array[];
}

export interface BatchEvent extends Batch {
  kind: 'batch';
  sender: Address;
  /** Of the channel, after this batch. */
  position: number;
}

export type StateChunk = { bytes: Uint8Array; last: boolean } | { error: Uint8Array };

type ChannelChange =
  | BatchEvent
  /** The slowest member has moved on, so a refused batch is worth another try. */
  | { kind: 'resume' }
  /** Its serial names the transfer. With no provider, the joiner's own state becomes the group's. */
  | { kind: 'state-request'; joiner: Address; provider: Address | undefined }
  | { kind: 'state-offered' | 'state-taken'; joiner: Address };

export type ChannelEvent = ChannelChange | GroupEvent;

interface StateRoles {
  provides: boolean;
  wants: boolean;
}

export interface SendReceipt extends Receipt {
  verdict: 'sent' | 'full' | 'excluded';
  absent: Address[];
}

interface ChannelState extends GroupState {
  position: number;
  /** Whether a batch was refused since the last `resume`. */
  stalled: boolean;
  readers: Map<Address, { position: number; provides: boolean }>;
  /** By joiner. */
  transfers: Map<Address, { id: number; provider: Address; chunk: StateChunk | undefined }>;
}

export function costOf(message: Uint8Array): number {
  return message.length + BLOCK_LIMITS.messageOverheadBytes;
}

export class ChannelAgent extends GroupAgent<ChannelChange> {
  static override type = 'darx.channel';

  override state: ChannelState = {
    ...emptyGroup(),
    position: 0,
    stalled: false,
    readers: new Map(),
    transfers: new Map(),
  };

  /** The reply's serial is that of the member's first view. */
  override join(address: Address, timeoutMs: number, roles?: StateRoles): Receipt {
    const receipt = super.join(address, timeoutMs);
    this.state.readers.set(address, { position: this.state.position, provides: !!roles?.provides });
    if (roles?.wants) this.#requestState(address);
    return receipt;
  }

  /**
   * Takes all the batches or none, and leaves out those whose destination is no member.
   *
   * @param blocking - Whether the sender's receiver waits for them. If that is the slowest member,
   * the window can only open once they are let through.
   */
  send(sender: Address, batches: Batch[], position: number, blocking: boolean): SendReceipt {
    const { state } = this;
    const absent: Address[] = [];
    const answer = (verdict: SendReceipt['verdict']) => ({ verdict, absent, serial: state.serial });
    if (!this.advance(sender, position).member) return answer('excluded');
    const slowest = this.#slowest();
    const unblocks = blocking && state.readers.get(sender)!.position === slowest;
    if (state.position - slowest >= BLOCK_LIMITS.windowBytes && !unblocks) {
      state.stalled = true;
      return answer('full');
    }
    for (const { lane, destination, messages } of batches) {
      messages.forEach(checkEncoded);
      if (destination !== undefined && !state.leases.has(destination)) {
        absent.push(destination);
        continue;
      }
      let end = state.position + BLOCK_LIMITS.batchOverheadBytes;
      for (const message of messages) end += costOf(message);
      state.position = end;
      this._publish({ kind: 'batch', sender, lane, destination, messages, position: end });
    }
    return answer('sent');
  }

  advance(address: Address, position: number): MemberReceipt {
    const member = this._hear(address);
    const reader = this.state.readers.get(address);
    if (reader && position > reader.position) {
      const heldOthersUp = this.state.stalled && reader.position === this.#slowest();
      reader.position = position;
      if (heldOthersUp) this.#resume();
    }
    return { member, serial: this.state.serial };
  }

  offerState(
    provider: Address,
    joiner: Address,
    id: number,
    chunk: StateChunk,
  ): Receipt & { wanted: boolean } {
    this._hear(provider);
    const transfer = this.state.transfers.get(joiner);
    const wanted = transfer?.id === id;
    if (wanted) {
      transfer.chunk = chunk;
      this._publish({ kind: 'state-offered', joiner });
    }
    return { wanted, serial: this.state.serial };
  }

  /** Gives nothing if the transfer has been started afresh. */
  takeState(joiner: Address, id: number): StateChunk | undefined {
    this._hear(joiner);
    const transfer = this.state.transfers.get(joiner);
    if (transfer?.id !== id || !transfer.chunk) return undefined;
    const chunk = { ...transfer.chunk };
    transfer.chunk = undefined;
    // After an error the joiner stays in the table until it leaves, so it is never a provider.
    if ('last' in chunk && chunk.last) this.state.transfers.delete(joiner);
    this._publish({ kind: 'state-taken', joiner });
    return chunk;
  }

  protected override _apply(event: ChannelEvent): void {
    if (event.kind !== 'view' || event.view.left.length === 0) return;
    const { readers, transfers } = this.state;
    for (const address of event.view.left) {
      readers.delete(address);
      transfers.delete(address);
    }
    for (const [joiner, { provider }] of [...transfers]) {
      if (!readers.has(provider)) this.#requestState(joiner);
    }
    if (this.state.stalled) this.#resume();
  }

  #requestState(joiner: Address): void {
    const { readers, transfers, position } = this.state;
    const [provider] =
      [...readers].find(
        ([address, { provides }]) => provides && address !== joiner && !transfers.has(address),
      ) ?? [];
    const { serial } = this._publish({ kind: 'state-request', joiner, provider });
    if (provider === undefined) {
      transfers.delete(joiner);
    } else {
      transfers.set(joiner, { id: serial, provider, chunk: undefined });
      // The state covers all that came before, and the joiner must not hold up its own provider.
      readers.get(joiner)!.position = position;
    }
  }

  #slowest(): number {
    let slowest = this.state.position;
    for (const { position } of this.state.readers.values()) slowest = Math.min(slowest, position);
    return slowest;
  }

  #resume(): void {
    this.state.stalled = false;
    this._publish({ kind: 'resume' });
  }
}
