import type { Readable, Writable } from 'node:stream';
import type { MessageBatch } from './message-batch.js';
import type { Message } from './message.js';
import type { Address, View } from '../common/view.js';

/**
 * What a channel tells its member. All methods are optional. They are called one at a time, in the
 * group's order, and a promise that one returns is awaited. What they throw goes to `onError`.
 */
export interface Receiver<Payload = unknown> {
  /** A message, this member's own multicasts included. */
  receive?(message: Message<Payload>): unknown;
  /** If defined, it is called in place of `receive`, with the messages that arrived together. */
  receiveBatch?(batch: MessageBatch<Payload>): unknown;
  /** A new view. The first comes before `join` resolves. */
  viewAccepted?(view: View): unknown;
  /** A member has been silent for most of its failure timeout. It may yet come back. */
  suspect?(member: Address): unknown;
  /** Before each view but the first: every message of the old view has been received. */
  block?(): unknown;
  /** After each view but the first. */
  unblock?(): unknown;
  /**
   * Writes this member's state for a joiner. Nothing is received meanwhile, and `output` is ended
   * once this returns or resolves. What it throws makes the joiner's `join` reject.
   */
  getState?(output: Writable): unknown;
  /**
   * Reads the group's state, whole, at most once for each join. The messages that follow are exactly
   * those that the state does not cover. It is not called if no member has `getState`. What it
   * throws makes `join` reject.
   */
  setState?(input: Readable): unknown;
}

/** A receiver that does nothing, to extend. It takes part in state transfer only once overridden. */
export class ReceiverAdapter<Payload = unknown> implements Receiver<Payload> {
  receive(_message: Message<Payload>): unknown {
    return undefined;
  }

  /** Hands each message to `receive`. */
  receiveBatch(batch: MessageBatch<Payload>): unknown {
    const receiveEach = async (): Promise<void> => {
      for (const message of batch) await this.receive(message);
    };
    return receiveEach();
  }

  viewAccepted(_view: View): unknown {
    return undefined;
  }

  suspect(_member: Address): unknown {
    return undefined;
  }

  block(): unknown {
    return undefined;
  }

  unblock(): unknown {
    return undefined;
  }

  getState(_output: Writable): unknown {
    return undefined;
  }

  setState(_input: Readable): unknown {
    return undefined;
  }
}

/** @internal Whether the receiver has a method of its own making. */
export function defines<Payload>(receiver: Receiver<Payload>, method: keyof Receiver): boolean {
  return receiver[method] !== undefined && receiver[method] !== ReceiverAdapter.prototype[method];
}
