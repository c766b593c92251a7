import type { Agent } from '../agent.js';
import { Msg, type Message } from '../ledger/entry.js';

/** Runs a part of a handler, so that the log can name it if it blocks the server. */
export function inHandler<T>({ name, services }: Agent, message: Message, work: () => T): T {
  services.env.voucher?.enter(name, message[Msg.handler]);
  try {
    return work();
  } finally {
    services.env.voucher?.leave();
  }
}
