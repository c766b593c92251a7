import { decodeValue } from '../../api.js';
import { encode } from '../common/checks.js';
import type { Address } from '../common/view.js';

/** What a member of a channel receives. Each receiver has a copy of its own. */
export interface Message<Payload = unknown> {
  readonly sender: Address;
  /** Absent for a multicast. */
  readonly destination?: Address;
  readonly payload: Payload;
  /** Absent if the sender gave none. */
  readonly headers?: Readonly<Record<string, unknown>>;
}

/** @internal */
export function encodeMessage(
  { payload, headers }: Pick<Message, 'payload' | 'headers'>,
  label: string,
): Uint8Array {
  return encode(headers ? { payload, headers } : { payload }, `a message of the ${label}`);
}

/** @internal */
export function decodeMessage<Payload>(
  bytes: Uint8Array,
  sender: Address,
  destination: Address | undefined,
): Message<Payload> {
  const body = decodeValue(bytes) as Pick<Message<Payload>, 'payload' | 'headers'>;
  return destination === undefined ? { sender, ...body } : { sender, destination, ...body };
}
