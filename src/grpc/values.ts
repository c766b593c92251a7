/** Between JSON and `google.protobuf.Value`, as @grpc/proto-loader spells that. */
import { DarxError } from '../base/errors.js';
import { RPC_LIMITS } from '../transport/open-requests.js';

export interface Value {
  nullValue?: number;
  numberValue?: number;
  stringValue?: string;
  boolValue?: boolean;
  structValue?: { fields: Record<string, Value> };
  listValue?: { values: Value[] };
}

/** Protobuf's libraries read 100 levels of messages, and an object takes three. */
const NESTING = 32;

/** An error starts its path with `where`. */
export function valueToJson(value: Value, where: string): unknown {
  const { structValue, listValue } = value;
  if (listValue) return listValue.values.map((item, i) => valueToJson(item, `${where}[${i}]`));
  if (structValue)
    return mapFields(structValue.fields, (item, key) => valueToJson(item, `${where}.${key}`));
  if (value.nullValue !== undefined) return null;
  const scalar = value.numberValue ?? value.stringValue ?? value.boolValue;
  if (scalar !== undefined) return scalar;
  const text = `Cannot read ${where}: the Value has no kind. For null, set null_value.`;
  throw new DarxError('INVALID_ARGUMENT', text);
}

/** For what an agent has given. Fails with `UNSUPPORTED` if protobuf cannot carry it. */
export function valueFromJson(root: unknown): Value {
  let count = 0;
  function write(json: unknown, depth: number): Value {
    if (++count > RPC_LIMITS.values)
      throw unfit(`holds over ${RPC_LIMITS.values} values. Split it`);
    if (typeof json === 'string') return { stringValue: wellFormed(json) };
    if (typeof json === 'number') return { numberValue: json };
    if (typeof json === 'boolean') return { boolValue: json };
    if (json === null) return { nullValue: 0 };
    if (depth === NESTING) throw unfit(`nests deeper than ${NESTING} levels. Flatten it`);
    const inner = (item: unknown): Value => write(item, depth + 1);
    if (Array.isArray(json)) return { listValue: { values: json.map(inner) } };
    const fields = Object.entries(json as object).filter(([, item]) => item !== undefined);
    const written = fields.map(([key, item]) => [wellFormed(key), inner(item)]);
    return { structValue: { fields: Object.fromEntries(written) } };
  }
  return write(root, 0);
}

/** Half of a surrogate pair is no UTF-8, and a client would refuse the whole message for it. */
export function wellFormed(text: string): string {
  return text.replace(/\p{Surrogate}/gu, '\uFFFD');
}

/** A client may write the fields in another order each time, and a retry must be the same message. */
function mapFields(fields: Record<string, Value>, read: (item: Value, key: string) => unknown) {
  const keys = Object.keys(fields).sort();
  return Object.fromEntries(keys.map((key) => [key, read(fields[key]!, key)]));
}

function unfit(why: string): DarxError {
  const text = `The message was handled, but gRPC cannot carry what it gave: that ${why}.`;
  return new DarxError('UNSUPPORTED', text);
}
