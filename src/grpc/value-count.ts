/** Two bytes of a request can be a Value, and decoded it takes hundreds. So they are counted first. */
import protobuf from 'protobufjs';
import { DarxError } from '../base/errors.js';
import { RPC_LIMITS } from '../transport/open-requests.js';

type Message = 'Value' | 'Struct' | 'FieldsEntry' | 'ListValue';
type Fields = Partial<Record<number, Message>>;

/** The fields of google/protobuf/struct.proto that hold messages, by their numbers. */
const INNER: Record<Message, Fields> = {
  Value: { 5: 'Struct', 6: 'ListValue' },
  Struct: { 1: 'FieldsEntry' },
  FieldsEntry: { 2: 'Value' },
  ListValue: { 1: 'Value' },
};
const LENGTH_DELIMITED = 2;
/** A Value takes itself, a Struct or list if it is one, and an entry if it is in a Struct. */
const MESSAGES_PER_VALUE = 3;

/** `descriptor` is the request's DescriptorProto. */
export function checkValueCount(bytes: Buffer, descriptor: object): void {
  const { field } = descriptor as { field: { number: number; typeName: string }[] };
  const outer = field.filter(({ typeName }) => typeName.endsWith('protobuf.Value'));
  const fields: Fields = Object.fromEntries(outer.map(({ number }) => [number, 'Value']));
  const reader = protobuf.Reader.create(bytes);
  const open = [{ fields, end: bytes.length }];
  let [values, messages] = [0, 0];
  for (let top = open.at(-1); top; top = open.at(-1)) {
    if (reader.pos >= top.end) {
      open.pop();
      continue;
    }
    const tag = reader.uint32();
    const inner = (tag & 7) === LENGTH_DELIMITED ? top.fields[tag >>> 3] : undefined;
    if (!inner) {
      reader.skipType(tag & 7);
      continue;
    }
    if (inner === 'Value') values++;
    if (values > RPC_LIMITS.values || ++messages > MESSAGES_PER_VALUE * RPC_LIMITS.values) {
      const text = `The request holds over ${RPC_LIMITS.values} values. Split it.`;
      throw new DarxError('TOO_LARGE', text, { outcome: 'not-handled' });
    }
    const length = reader.uint32();
    open.push({ fields: INNER[inner], end: reader.pos + length });
  }
}
