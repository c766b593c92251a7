import { Metadata } from '@grpc/grpc-js';
import { loadSync, type MethodDefinition, type ServiceDefinition } from '@grpc/proto-loader';
import { onAbort } from '../base/abort.js';
import { messageOf } from '../base/assert.js';
import { DarxError, type ErrorCode } from '../base/errors.js';
import { DarxClient } from '../client/client.js';
import { traced } from '../mapping/traced.js';
import { RPC_LIMITS } from '../transport/open-requests.js';
import { protoPath, type RawCall, type Service } from '../transport/services.js';
import { statusOf } from './failure.js';
import type { Host, MethodName } from './index.js';
import { METHODS, type Request, type Rpc } from './methods.js';
import { checkValueCount } from './value-count.js';

type Definition = MethodDefinition<object, object>;

const OVER = new DarxError('ABORTED', 'The RPC is over.');

/** Takes each RPC from its bytes to its status: bounds, deadline, cancellation and backpressure. */
export class Dispatcher {
  private readonly definitions: ServiceDefinition;
  private client: DarxClient | undefined;
  private open = 0;

  constructor(
    { name, proto }: Service,
    private readonly host: () => Host | undefined,
  ) {
    const loaded = loadSync(protoPath(proto), { longs: Number, defaults: true });
    this.definitions = loaded[name] as ServiceDefinition;
  }

  async serve(method: MethodName, call: RawCall): Promise<void> {
    if (call.cancelled) return;
    const ended = new AbortController();
    call.once('cancelled', () => ended.abort(OVER));
    try {
      await this.answer(method, call, ended.signal);
      call.end();
    } catch (thrown) {
      call.emit('error', statusOf(thrown));
    } finally {
      ended.abort(OVER);
    }
  }

  private async answer(method: MethodName, call: RawCall, signal: AbortSignal): Promise<void> {
    const definition = this.definitions[method]!;
    const client = this.admit();
    const { timeoutMs, latestMs } = timesOf(call);
    const rpc: Rpc = {
      client,
      knowsType: (type) => this.host()!.knowsType(type),
      request: decode(definition, call.request),
      options: { timeoutMs, signal },
      sendHeaders: (headers = {}) => call.sendMetadata(Metadata.fromHttp2Headers(headers)),
      write: async (message) => write(call, definition.responseSerialize(message), signal),
    };
    const work = async (): Promise<void> => {
      const reply = await METHODS[method](rpc);
      if (reply) await rpc.write(reply);
    };
    this.open++;
    const done = traced(call.metadata.getMap(), work).finally(() => this.open--);
    if (latestMs === undefined) return done;
    // `timeoutMs` ends neither a start nor a stream that flows.
    return new Promise((resolve, reject) => {
      const outcome = definition.responseStream ? undefined : 'unknown';
      const timer = client.clock.after(latestMs, () =>
        reject(new DarxError('TIMEOUT', `${method} did not end within its deadline.`, { outcome })),
      );
      done.then(resolve, reject).finally(() => timer.cancel());
    });
  }

  private admit(): DarxClient {
    const router = this.host()?.router;
    if (!router) throw refusal('UNAVAILABLE', 'This server is starting or stopping. Try another.');
    if (this.open >= RPC_LIMITS.open) {
      const text = `This server has ${RPC_LIMITS.open} open RPCs. Close some streams, or try another.`;
      throw refusal('LIMIT_EXCEEDED', text);
    }
    return (this.client ??= new DarxClient(router));
  }
}

/**
 * At its deadline a caller stops listening, so darx gives up a little sooner, and its code and outcome
 * still arrive. Clients round a deadline up by as much as a hundredth.
 */
function timesOf(call: RawCall): { timeoutMs?: number; latestMs?: number } {
  const leftMs = Number(call.getDeadline()) - Date.now();
  if (leftMs === Infinity) return {};
  if (leftMs <= 0) throw refusal('TIMEOUT', 'The deadline had passed when the request arrived.');
  const marginMs = Math.min(leftMs / 10, 100 + leftMs / 50);
  return { timeoutMs: Math.ceil(leftMs - marginMs), latestMs: Math.ceil(leftMs - 0.8 * marginMs) };
}

function decode({ requestDeserialize, requestType }: Definition, bytes: Buffer): Request {
  try {
    checkValueCount(bytes, requestType.type);
    return requestDeserialize(bytes) as Request;
  } catch (error) {
    if (error instanceof DarxError) throw error;
    const why = messageOf(error);
    if (why.includes('depth')) throw refusal('TOO_DEEP', 'A value nests too deep. Flatten it.');
    throw refusal('INVALID_ARGUMENT', `The request does not follow agents.proto: ${why}.`);
  }
}

/** One at a time, so a slow reader costs one message beyond what HTTP/2 has let through. */
function write(call: RawCall, bytes: Buffer, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    // grpc-js does not call back once the call is cancelled.
    const unlisten = onAbort(signal, () => reject(OVER));
    call.write(bytes, () => {
      unlisten();
      resolve();
    });
  });
}

function refusal(code: ErrorCode, message: string): DarxError {
  return new DarxError(code, message, { outcome: 'not-handled' });
}
