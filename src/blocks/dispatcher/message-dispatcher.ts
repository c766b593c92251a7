// Requests and responses are messages of a channel, in lanes of their own. A request is queued
// among the receiver's messages. A response is handled as soon as it arrives, so that a handler can
// wait for a request of its own.
import { DarxError, decodeError, decodeValue, type DarxClient } from '../../api.js';
import type { ChannelEvent } from '../channel/channel-agent.js';
import { Channel, type ChannelOptions } from '../channel/channel.js';
import { check, checkOptions, checkTimeout, encode, show } from '../common/checks.js';
import type { Connection } from '../channel/connection.js';
import { abortedError } from '../common/errors.js';
import { GroupRequest, type RequestEnvelope, type ResponseEnvelope } from './group-request.js';
import { BLOCK_LIMITS } from '../common/limits.js';
import { encodeMessage } from '../channel/message.js';
import type { WaitOptions } from '../common/options.js';
import type { Receiver } from '../channel/receiver.js';
import { Responder, type RequestHandler } from './responder.js';
import { ResponseList, type MemberResponse } from './responses.js';
import type { Address } from '../common/view.js';
import { onAbort, timerFor } from '../common/waiting.js';

/** How many answers a request waits for. Errors count as answers. */
export type ResponseMode = 'first' | 'majority' | 'all' | 'none';

/** How to join as a dispatcher. Unlike on a channel, `rejoin` is on by default. */
export interface DispatcherOptions extends ChannelOptions {
  /** For views, state, and the plain messages of `dispatcher.channel`. */
  receiver?: Receiver;
  /** How many requests this member handles at a time. They start in order. The default is 100. */
  concurrency?: number;
}

/** How to make a request. `timeoutMs` is 30,000 by default. */
export interface RequestOptions extends WaitOptions {
  headers?: Readonly<Record<string, unknown>>;
}

/** How to make a request of several members. */
export interface CastOptions<Reply> extends RequestOptions {
  /** By default all members, this one included. */
  to?: readonly Address[];
  exclude?: readonly Address[];
  /** The default is `'all'`. A majority is one of those that the request is for. */
  mode?: ResponseMode;
  /** Sees each value and error. Those that it turns down do not count towards the mode. */
  filter?(response: MemberResponse<Reply>): boolean;
}

interface Outstanding<Reply> {
  /** Makes a change to the request, and ends the wait if that completes it. */
  update(change: (request: GroupRequest<Reply>) => void): void;
  fail(error: unknown): void;
}

const MODES = ['first', 'majority', 'all', 'none'];

/**
 * Asks the members of a group, and gathers their answers.
 *
 * @example
 * ```ts
 * const workers = await MessageDispatcher.join(darx, 'workers', () => os.loadavg()[0]);
 * const loads = (await workers.castMessage('load?', { timeoutMs: 1000 })).values();
 * ```
 */
export class MessageDispatcher<Request = unknown, Reply = unknown> {
  private readonly outstanding = new Map<number, Outstanding<Reply>>();
  private readonly label: string;
  private lastId = 0;

  /** Joins the channel of this name. Without a handler, this member answers with UNSUPPORTED. */
  static async join<Request = unknown, Reply = unknown>(
    darx: DarxClient,
    name: string,
    handler?: RequestHandler<Request, Reply>,
    options: DispatcherOptions = {},
  ): Promise<MessageDispatcher<Request, Reply>> {
    const { receiver = {}, rejoin = true, concurrency = BLOCK_LIMITS.concurrency } = options;
    check(
      handler === undefined || typeof handler === 'function',
      () => `Cannot use ${show(handler)} as a request handler. Pass a function.`,
    );
    check(
      Number.isInteger(concurrency) && concurrency >= 1,
      () => `Cannot use ${show(concurrency)} as concurrency. Pass a whole number, 1 or more.`,
    );
    const own = ['receiver', 'concurrency'];
    const channel = await Channel.create(darx, name, receiver, { ...options, rejoin }, own);
    const dispatcher = new MessageDispatcher(channel, handler, concurrency);
    await channel.start();
    return dispatcher;
  }

  private constructor(
    /** The channel underneath, for its view, its listeners and plain messages. */
    readonly channel: Channel,
    handler: RequestHandler<Request, Reply> | undefined,
    concurrency: number,
  ) {
    this.label = channel.group.label;
    const responder = new Responder(channel.group, handler, concurrency);
    channel.tap = {
      arrived: (event, connection) => this.arrived(event, connection),
      request: (sender, bytes, connection) => responder.admit(sender, bytes, connection),
      ended: ({ code, message }) => {
        const error = new DarxError(code, message, { outcome: 'unknown' });
        for (const request of this.outstanding.values()) request.fail(error);
        responder.wake();
      },
    };
  }

  /** This member. It changes if the member is excluded and joins again. */
  get address(): Address {
    return this.channel.address;
  }

  /** The members of the channel's view, oldest first. */
  get members(): readonly Address[] {
    return this.channel.members;
  }

  /**
   * Resolves once `mode` is met, nobody is left to wait for, or the time is up; the list tells which.
   * With mode `'none'` it resolves with an empty list once the group holds the request. It rejects
   * if it is aborted, the request cannot be sent, or this member leaves or is excluded. None of that
   * stops a handler that has the request.
   */
  async castMessage(
    payload: Request,
    options: CastOptions<Reply> = {},
  ): Promise<ResponseList<Reply>> {
    const connection = this.channel.current();
    checkOptions(options, ['to', 'exclude', 'mode', 'filter', 'headers', 'timeoutMs', 'signal']);
    const { to, exclude, mode = 'all', filter, headers, signal } = options;
    const { timeoutMs = BLOCK_LIMITS.requestTimeoutMs } = options;
    checkTimeout(timeoutMs, 'timeoutMs');
    check(MODES.includes(mode), () => `There is no mode ${show(mode)}. Use ${MODES.join(', ')}.`);
    for (const list of [to ?? [], exclude ?? []]) {
      check(
        Array.isArray(list) && list.every((member) => typeof member === 'string'),
        () => `Cannot use ${show(list)} as members. Pass an array of addresses.`,
      );
    }
    const audience = { to: to && [...to], exclude: exclude && [...exclude] };
    const id = mode === 'none' ? undefined : ++this.lastId;
    const body = encodeMessage({ payload, headers }, this.label);
    const bytes = encode({ ...audience, id, body }, `a request of the ${this.label}`);
    const send = (signal?: AbortSignal): Promise<void> =>
      connection.send({ lane: 'request', destination: undefined, bytes, signal });
    if (mode === 'none') return send(signal).then(() => new ResponseList());
    const aborted = (): DarxError => abortedError(`A request to the ${this.label}`, signal!);
    if (signal?.aborted) throw aborted();

    return new Promise((resolve, reject) => {
      const request = new GroupRequest(audience, mode, filter);
      const withdrawal = new AbortController();
      let sent = false;
      const finish = (): void => {
        this.outstanding.delete(id!);
        timer?.cancel();
        unlisten();
        if (!sent) withdrawal.abort();
      };
      const fail = (error: unknown): void => {
        finish();
        reject(error);
      };
      const succeed = (): void => {
        finish();
        resolve(request.list());
      };
      const unlisten = onAbort(signal, () => fail(aborted()));
      const timer = timerFor(this.channel.group.darx.clock, timeoutMs, () => {
        request.begin(connection.members);
        succeed();
      });
      this.outstanding.set(id!, {
        fail,
        update: (change) => {
          try {
            change(request);
            if (request.complete) succeed();
          } catch (error) {
            fail(error);
          }
        },
      });
      send(withdrawal.signal).then(() => (sent = true), fail);
    });
  }

  /**
   * Asks one member, and resolves with its value. It rejects with the handler's error, with TIMEOUT,
   * or with UNAVAILABLE if the member is gone or goes before it answers.
   */
  async sendMessage(to: Address, payload: Request, options: RequestOptions = {}): Promise<Reply> {
    checkOptions(options, ['headers', 'timeoutMs', 'signal']);
    const response = (await this.castMessage(payload, { ...options, to: [to] })).get(to)!;
    if (response.status === 'value') return response.value;
    if (response.status === 'error') throw response.error;
    const [code, what] =
      response.status === 'suspected'
        ? (['UNAVAILABLE', 'is no longer a member. Ask another'] as const)
        : (['TIMEOUT', 'did not answer in time. Raise timeoutMs, or ask another'] as const);
    throw new DarxError(code, `${to} of the ${this.label} ${what}.`, { outcome: 'unknown' });
  }

  /** Leaves the group. Requests that still wait reject with CLOSED. */
  close(): Promise<void> {
    return this.channel.close();
  }

  private arrived(event: ChannelEvent, { address, members }: Connection): void {
    const { outstanding } = this;
    if (event.kind === 'view') {
      for (const one of outstanding.values()) one.update((it) => it.suspect(event.view.left));
    }
    if (event.kind !== 'batch') return;
    const { lane, sender: member, destination, messages } = event;
    if (lane === 'request' && member === address) {
      for (const bytes of messages) {
        const { id } = decodeValue(bytes) as RequestEnvelope;
        outstanding.get(id!)?.update((request) => request.begin(members));
      }
    } else if (lane === 'response' && destination === address) {
      for (const bytes of messages) {
        const response = decodeValue(bytes) as ResponseEnvelope;
        outstanding.get(response.id)?.update((request) => {
          request.answer(
            'error' in response
              ? { member, status: 'error', error: decodeError(response.error) }
              : { member, status: 'value', value: response.value as Reply },
          );
        });
      }
    }
  }
}
