import type { CallOptions, Calls, Sends, UntypedTask } from '../agent/api/calls.js';
import { handlerProxy } from '../agent/api/handler-proxy.js';
import type { Begins, Job, JobStatus, OutputPart } from '../agent/api/job.js';
import type { StateOf } from '../agent/api/task-shell.js';
import { DarxError } from '../base/errors.js';
import type { MirrorOptions } from '../client/mirror.js';
import type { Subscriber, SubscribeOptions, Subscription } from '../client/subscription.js';
import { fromTaggedJson, toTaggedJson } from '../mapping/tagged-json.js';
import { within } from './deadline.js';
import type { EventStream } from './event-stream.js';
import { Feed } from './feed.js';
import { randomId, type Link } from './link.js';
import type { Messenger } from './messenger.js';
import { openMirror, type Mirror } from './mirror.js';
import type { Target } from './protocol.js';
import { subscribe } from './subscription.js';

/**
 * An agent, as a page reaches it. Its messages are handled once each and in the order in which they
 * were made, through takeovers, lost connections and restarts of the gateway. What the gateway
 * refuses fails with FORBIDDEN.
 */
export interface RemoteTask<T = UntypedTask> {
  readonly name: string;
  /** The handlers. Each resolves with its reply, or rejects with its error's name, message and fields. */
  readonly call: Calls<T>;
  /** The handlers. Each resolves once the group holds the message. */
  readonly send: Sends<T>;
  /** The handlers. Each resolves with a job once the group holds the message. */
  readonly begin: Begins<T>;
  /** A job that the same caller has begun, on this page or another. */
  job<Result = unknown>(id: string): Job<Result>;
  /** Gives a value to one `ctx.waitFor` of this name. It passes the messages that wait. */
  signal(name: string, value?: unknown): Promise<void>;
  /** The same agent, with these options on every message, and on the start of a subscription or mirror. */
  with(options: CallOptions): RemoteTask<T>;
  /** Gives the listener each event that is published from now on, once and in order. */
  subscribe<Event = unknown>(
    listener: Subscriber<Event>,
    options?: SubscribeOptions,
  ): Promise<Subscription>;
  /** Resolves once the copy is whole. Name `View` if the gateway's `view` changes the state's shape. */
  mirror<View = StateOf<T>>(options?: MirrorOptions): Promise<Mirror<View>>;
}

/** @internal */
export interface Connection {
  link: Link;
  messenger: Messenger;
  stream: EventStream;
}

/** @internal */
export function remoteTask<T>(
  connection: Connection,
  target: Target,
  options: CallOptions = {},
): RemoteTask<T> {
  const { link, messenger, stream } = connection;
  const send = async (
    action: 'call' | 'send' | 'begin' | 'signal',
    handler: string,
    values: unknown[],
  ) => {
    const what = `the arguments of ${target.name}.${handler}`;
    const args = values.map((value) => toTaggedJson(value, what));
    const key = options.idempotencyKey ?? randomId();
    return messenger.send({ ...target, action, handler, args, key }, options);
  };
  const job = <Result>(id: string) => jobOf<Result>(connection, target, id, options);
  return {
    name: target.name,
    call: handlerProxy((handler, args) => send('call', handler, args)),
    send: handlerProxy((handler, args) => send('send', handler, args)),
    begin: handlerProxy(async (handler, args) =>
      job((await send('begin', handler, args)) as string),
    ),
    job,
    signal: (name, value) => send('signal', name, [value]) as Promise<void>,
    with(more) {
      checkKeys(more, ['timeoutMs', 'idempotencyKey', 'signal']);
      const { timeoutMs = 0 } = more;
      check(Number.isFinite(timeoutMs) && timeoutMs >= 0, 'timeoutMs must be a number from 0.');
      return remoteTask(connection, target, { ...options, ...more });
    },
    async subscribe(listener, own = {}) {
      check(typeof listener === 'function', 'A listener must be a function.');
      checkKeys(own, ['after', 'onError']);
      return subscribe(link, stream, target, listener, own, options) as Promise<Subscription>;
    },
    async mirror(own = {}) {
      checkKeys(own, ['onChange', 'onError']);
      return openMirror(link, stream, target, own, options);
    },
  };
}

function jobOf<Result>(
  { link, messenger, stream }: Connection,
  target: Target,
  id: string,
  options: CallOptions,
): Job<Result> {
  checkText("A job's id", id);
  const item = { ...target, action: 'job', job: id } as const;
  const next = (feed: Feed) =>
    within(link, `A read of job "${id}"`, options, async () => {
      for (;;) {
        const frame = await feed.next();
        if (frame.end || frame.serial) return frame;
      }
    });
  function follow<Value>(after: number): AsyncGenerator<OutputPart<Value>> {
    let feed: Feed | undefined;
    const parts = (async function* (): AsyncGenerator<OutputPart<Value>> {
      feed = new Feed(stream, { ...item, after });
      try {
        for (;;) {
          const { serial, value, retracts } = await next(feed);
          if (!serial) return;
          yield retracts
            ? { serial, retracts }
            : { serial, value: fromTaggedJson(value, 'a part') as Value };
        }
      } finally {
        feed.close();
      }
    })();
    // A generator's own `return` would queue behind a read, and keep the watch while the job is quiet.
    const end = parts.return.bind(parts);
    parts.return = (value) => {
      feed?.take({ end: {} });
      return end(value);
    };
    return parts;
  }
  return {
    id,
    status: () => messenger.send(item, options) as Promise<JobStatus>,
    output: (own = {}) => follow(checkKeys(own, ['after']).after ?? 0),
    async result() {
      const feed = new Feed(stream, item);
      const { end } = await next(feed).finally(() => feed.close());
      return fromTaggedJson(end!.result, 'the result') as Result;
    },
    cancel: () => messenger.send({ ...item, action: 'cancel' }, options) as Promise<void>,
  };
}

/** @internal */
export function check(fits: boolean, complaint: string): void {
  if (!fits) throw new DarxError('INVALID_ARGUMENT', complaint);
}

/** @internal */
export function checkText(what: string, text: unknown): void {
  check(typeof text === 'string' && text !== '', `${what} must be text, and not empty.`);
}

/** @internal */
export function checkKeys<Options extends object>(options: Options, known: string[]): Options {
  for (const key of Object.keys(options))
    check(known.includes(key), `There is no option "${key}". Known: ${known.join(', ')}.`);
  return options;
}
