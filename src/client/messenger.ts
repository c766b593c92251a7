import {
  CONTROL,
  CALL,
  SUBJECT,
  errorOf,
  isFailure,
  type Extras,
  type Kind,
  type Message,
  type Verb,
} from '../agent/ledger/entry.js';
import { activeTrace } from '../agent/turn/tracing.js';
import { hasCode } from '../base/assert.js';
import { onAbort } from '../base/abort.js';
import { checkSize, invalid } from '../base/check.js';
import { decodeError, decodeValue, encodeValue } from '../base/codec.js';
import { DarxError } from '../base/errors.js';
import { randomId } from '../base/random.js';
import { Bypass } from './bypass.js';
import { SharedReads } from './job-requests.js';
import type { TaskOptions } from './operation.js';
import { closedError, type Router } from './router.js';
import { Sender } from './sender.js';

const START: Extras = Object.freeze({ start: true });

type MessageOptions = TaskOptions & Pick<Extras, 'verb'>;

/** Turns a client's calls into messages, and replies into results. */
export class Messenger {
  readonly sharedReads = new SharedReads(this);
  private readonly main: Sender;
  private readonly bypass: Bypass;
  /** These have windows of their own, so that no calls hold up a command, and no reads either. */
  private readonly commands: Sender;
  private readonly reads: Sender;
  private lastSerial = 0;

  constructor(readonly router: Router) {
    const id = randomId(router.env.random);
    this.main = new Sender(router, id, false);
    this.bypass = new Bypass(new Sender(router, `${id}+`, false));
    this.commands = new Sender(router, `${id}!`, false);
    this.reads = new Sender(router, `${id}?`, false);
    // Reads of the result and the output of every queued job may wait, and must hold up no other.
    this.reads.extraWindow = 2 * router.env.limits.mailboxMessages;
  }

  /** A control with `ready` takes its place in the order at once, and leaves when that resolves. */
  send(
    name: string,
    kind: Kind,
    handler: string,
    values: unknown[],
    options: MessageOptions,
    ready?: Promise<unknown>,
  ): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const { signal, timeoutMs } = options;
      const message = this.compose(name, kind, handler, values, options);
      const sender = this.senderFor(options.verb);
      const stream = sender.streamTo(name);
      const mayStick = kind === CONTROL && stream.jammed;
      const abort =
        signal &&
        ((): void =>
          stream.fail(item, 'ABORTED', `${name}.${handler} was aborted.`, signal.reason));
      const unlisten = abort && onAbort(signal, abort);
      const item = sender.submit(stream, message, timeoutMs, (result) => {
        unlisten?.();
        if (result === null) resolve(undefined);
        else if (result instanceof DarxError) reject(result);
        else if (isFailure(result)) reject(decodeError(errorOf(result)));
        else resolve(decodeValue(result));
      });
      if (signal?.aborted) abort!();
      if (ready) stream.gate(item, ready);
      if (mayStick) void this.bypass.watch(name, stream);
    });
  }

  /** Sends a message with a verb. */
  async ask(
    name: string,
    verb: Verb,
    subject: string,
    values: unknown[],
    options: TaskOptions,
  ): Promise<unknown> {
    try {
      return await this.send(name, CALL, SUBJECT + subject, values, { ...options, verb });
    } catch (error) {
      if (!hasCode(error, 'UNKNOWN_HANDLER')) throw error;
      // A job's handler may truly be unknown. A server that has jobs knows how to look for one.
      if (verb === 'begin') {
        await this.ask(name, 'read', '', ['status', 0], options).catch((second: unknown) => {
          throw hasCode(second, 'UNSUPPORTED') ? second : error;
        });
      }
      const text = `The leader of agent "${name}" runs an older darx, which has no jobs, signals or cancels. Upgrade all servers.`;
      throw new DarxError('UNSUPPORTED', text, { outcome: 'not-handled' });
    }
  }

  close(): void {
    this.main.close();
    this.commands.close();
    this.reads.close();
    this.bypass.close();
  }

  private senderFor(verb: Verb | undefined): Sender {
    // A job takes its place among its sender's other messages.
    if (verb === undefined || verb === 'begin') return this.main;
    return verb === 'read' ? this.reads : this.commands;
  }

  private compose(
    name: string,
    kind: Kind,
    handler: string,
    values: unknown[],
    options: MessageOptions,
  ): Message {
    const { scope, env } = this.router;
    let args: Uint8Array;
    try {
      if (scope.closed) throw closedError();
      if (typeof handler !== 'string') throw invalid("A handler's name", 'a string', handler);
      const what = (): string => `the arguments of ${name}.${handler}`;
      args = encodeValue(values, what);
      if (args.length > env.limits.messageBytes)
        checkSize(what(), args.length, env.limits.messageBytes);
    } catch (error) {
      if (!(error instanceof DarxError)) throw error;
      throw new DarxError(error.code, error.message, { outcome: 'not-handled' });
    }
    const trace = activeTrace();
    const key = options.idempotencyKey;
    const { verb, caller } = options;
    const plain = options.start ? START : null;
    const extras: Extras | null =
      trace || key !== undefined || verb || caller !== undefined
        ? {
            ...plain,
            ...(trace && { trace }),
            ...(key !== undefined && { key }),
            ...(verb && { verb }),
            ...(caller !== undefined && { caller }),
          }
        : plain;
    const sentAt = Math.max(scope.now(), this.senderFor(verb).watermark + 1);
    return [++this.lastSerial, sentAt, kind, handler, args, extras];
  }
}
