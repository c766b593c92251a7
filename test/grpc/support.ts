/** A client of darx.v1.Agents that knows only the proto. */
import { once } from 'node:events';
import * as grpc from '@grpc/grpc-js';
import { loadSync, type ServiceDefinition } from '@grpc/proto-loader';
import type { Value } from '../../src/grpc/values.js';
import { protoPath } from '../../src/transport/services.js';
import { failureOf } from '../support/failure.js';

const loaded = loadSync(protoPath('darx/v1/agents.proto'), { longs: Number, enums: String });
export const AGENTS = loaded['darx.v1.Agents'] as ServiceDefinition;

// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Message = Record<string, any>;
type Options = grpc.CallOptions & { headers?: Record<string, string> };

export function toValue(json: unknown): Value {
  if (json === null) return { nullValue: 0 };
  if (Array.isArray(json)) return { listValue: { values: json.map(toValue) } };
  if (typeof json === 'boolean') return { boolValue: json };
  if (typeof json !== 'object') return { [`${typeof json}Value`]: json };
  const fields = Object.entries(json).map(([key, item]) => [key, toValue(item)]);
  return { structValue: { fields: Object.fromEntries(fields) } };
}

export function fromValue({ listValue, structValue, ...rest }: Value): unknown {
  if (listValue) return (listValue.values ?? []).map(fromValue);
  if (!structValue) return 'nullValue' in rest ? null : Object.values(rest)[0];
  const fields = Object.entries(structValue.fields ?? {});
  return Object.fromEntries(fields.map(([key, item]) => [key, fromValue(item)]));
}

export class Stub {
  readonly client: grpc.Client;

  constructor(address: string, channel = grpc.credentials.createInsecure(), options = {}) {
    this.client = new grpc.Client(address, channel, {
      'grpc.enable_http_proxy': 0,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.max_receive_message_length': -1,
      ...options,
    });
  }

  /** Any method, as a stream of its replies. A Buffer is sent as it is. */
  open(method: string, request: object, { headers = {}, ...options }: Options = {}) {
    const { path, requestSerialize, responseDeserialize } = AGENTS[method]!;
    const stream = this.client.makeServerStreamRequest<object, Message>(
      path,
      (given) => (Buffer.isBuffer(given) ? given : requestSerialize(given)),
      responseDeserialize,
      request,
      grpc.Metadata.fromHttp2Headers(headers),
      options,
    );
    return stream.on('error', () => {});
  }

  async ask(method: string, request: object, options?: Options): Promise<Message> {
    const [reply] = await this.open(method, request, options).toArray();
    return reply;
  }

  async call(agent: string, handler: string, args: unknown[] = [], more = {}, options?: Options) {
    const request = { agent, handler, args: args.map(toValue), ...more };
    const { result } = await this.ask('Call', request, options);
    return result && fromValue(result);
  }

  /** Resolves once it has subscribed. */
  async events(request: object, options?: Options) {
    const stream = this.open('Events', request, options);
    const [headers] = (await once(stream, 'metadata')) as [grpc.Metadata];
    const reader = stream[Symbol.asyncIterator]();
    const next = async () => {
      const { serial, event } = (await reader.next()).value;
      return [serial, fromValue(event)];
    };
    return { after: Number(headers.get('darx-after')[0]), next, cancel: () => stream.cancel() };
  }
}

/** The status, darx's code and the outcome. */
export async function verdictOf(rpc: Promise<unknown>): Promise<string> {
  const error = await failureOf<grpc.ServiceError>(rpc);
  const { code, metadata } = error;
  if (!metadata) throw error;
  const trailers = ['darx-code', 'darx-outcome'].flatMap((key) => metadata.get(key));
  return [grpc.status[code], ...trailers].join(' ');
}
