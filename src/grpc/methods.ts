/** What each RPC of proto/darx/v1/agents.proto asks of the client. An empty field is an absent one. */
import type { CallOptions } from '../agent/api/calls.js';
import { splitName } from '../agent/api/keys.js';
import type { StartOptions } from '../agent/api/start-options.js';
import { DarxError } from '../base/errors.js';
import { beginByName, taskByName } from '../client/by-name.js';
import type { DarxClient } from '../client/client.js';
import { followEvents } from '../client/follow-events.js';
import { blameHandler } from '../mapping/failure.js';
import { argsFromJson, eventToJson, partToJson, replyToJson } from '../mapping/results.js';
import { fromTaggedJson } from '../mapping/tagged-json.js';
import type { MethodName } from './index.js';
import { valueFromJson, valueToJson, type Value } from './values.js';

/** The fields of all requests. Each method reads only those of its own. */
export interface Request {
  agent: string;
  type: string;
  input: Value | null;
  replicas: number;
  minInSync: number;
  strategy: StartOptions['strategy'] | '';
  handler: string;
  args: Value[];
  idempotencyKey?: string;
  /** Absent from the requests that start no agent. */
  mustExist?: boolean;
  job: string;
  name: string;
  value: Value | null;
  after?: number;
  force: boolean;
}

export interface Rpc {
  client: DarxClient;
  knowsType(type: string): boolean;
  request: Request;
  /** The signal aborts when the RPC is over, answered or not. */
  options: CallOptions & { signal: AbortSignal };
  sendHeaders(headers?: Record<string, string>): void;
  /** Resolves once the reader can take more, and rejects if it has gone. */
  write(message: object): Promise<void>;
}

/** Each resolves with its reply, or with nothing if it has written a stream. */
export const METHODS: Record<MethodName, (rpc: Rpc) => Promise<object | void>> = {
  async Start({ client, request: { agent, type, input, replicas, minInSync, strategy } }) {
    const options = {
      input: read(input, 'input'),
      replicas: replicas || undefined,
      minInSync: minInSync || undefined,
      strategy: strategy || undefined,
    };
    await client.startTask(type, agent, options).catch(blameHandler);
    return {};
  },

  Call(rpc) {
    const { task, handler, args } = messageOf(rpc);
    return task.sendSyncMessage(handler, ...args).then(callReply, blameHandler);
  },

  async Send(rpc) {
    const { task, handler, args } = messageOf(rpc);
    await task.sendAsyncMessage(handler, ...args).catch(blameHandler);
    return {};
  },

  async Begin(rpc) {
    const { task, handler, args } = messageOf(rpc);
    return { job: (await beginByName(task, handler, args).catch(blameHandler)).id };
  },

  Attach: (rpc) => jobOf(rpc).result().then(callReply, blameHandler),

  async Cancel(rpc) {
    await jobOf(rpc).cancel();
    return {};
  },

  async Signal(rpc) {
    const { name, value } = rpc.request;
    const [task, given] = unsent(() => [taskOf(rpc), read(value, 'value')] as const);
    await task.signal(name, given).catch(blameHandler);
    return {};
  },

  async Status(rpc) {
    const status = await taskOf(rpc).status();
    return { ...status, agent: status.name };
  },

  async JobStatus(rpc) {
    const { id, state, waitsFor, ...rest } = await jobOf(rpc).status();
    const wait = { waitsFor: waitsFor?.signals, waitsUntil: waitsFor?.until };
    return { ...rest, ...wait, job: id, state: state.toUpperCase() };
  },

  async Output(rpc) {
    const job = jobOf(rpc);
    // A quiet job gets its headers at once.
    await job.status();
    rpc.sendHeaders();
    for await (const part of job.output({ after: rpc.request.after })) {
      const json = partToJson(part);
      await rpc.write('value' in json ? { ...json, value: valueFromJson(json.value) } : json);
    }
  },

  Events: (rpc) =>
    followEvents(taskOf(rpc), {
      after: rpc.request.after,
      signal: rpc.options.signal,
      opened: (after) => rpc.sendHeaders({ 'darx-after': String(after) }),
      forward: (event, serial) =>
        rpc.write({ serial, event: valueFromJson(eventToJson(event, serial).event) }),
    }),

  async Terminate(rpc) {
    await taskOf(rpc).terminate({ force: rpc.request.force }).catch(blameHandler);
    return {};
  },
};

function taskOf({ client, knowsType, request, options }: Rpc) {
  const { agent, mustExist = true, idempotencyKey } = request;
  // A named agent can have a slash in its name too.
  const type = mustExist ? undefined : splitName(agent)?.type;
  const start = type !== undefined && knowsType(type);
  const key = { idempotencyKey: idempotencyKey || undefined };
  return taskByName(client, agent, start).with({ ...options, ...key });
}

function jobOf(rpc: Rpc) {
  return taskOf(rpc).job(rpc.request.job);
}

function messageOf(rpc: Rpc) {
  const { handler, args } = rpc.request;
  return unsent(() => ({
    task: taskOf(rpc),
    handler,
    args: argsFromJson(args.map((arg, i) => valueToJson(arg, `args[${i}]`))),
  }));
}

/** What `prepare` refuses has gone to no agent. */
function unsent<T>(prepare: () => T): T {
  try {
    return prepare();
  } catch (error) {
    if (!(error instanceof DarxError)) throw error;
    throw new DarxError(error.code, error.message, { outcome: 'not-handled' });
  }
}

function read(value: Value | null, where: string): unknown {
  return value ? fromTaggedJson(valueToJson(value, where), where) : undefined;
}

function callReply(reply: unknown): object {
  const { result } = replyToJson(reply);
  return result === undefined ? {} : { result: valueFromJson(result) };
}
