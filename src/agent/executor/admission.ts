/** Why a leader may turn a message away. */
import type { Agent } from '../agent.js';
import { CONTROL, Msg, sizeOfMessage, type Message } from '../ledger/entry.js';

/** Why a message was not taken. Its sender's later ones must then not be taken either. */
export type Refusal = 'expired' | 'full' | 'gone';

export function isMailboxFull(agent: Agent, message: Message): boolean {
  const { mailboxMessages, mailboxBytes } = agent.services.env.limits;
  const { length, bytes, controls } = agent.ledger.mailbox;
  // Controls have room of their own, since it may take one to get a full mailbox moving.
  if (message[Msg.kind] === CONTROL)
    return length >= 2 * mailboxMessages && controls >= mailboxMessages;
  return length >= mailboxMessages || (length > 0 && bytes + sizeOfMessage(message) > mailboxBytes);
}
