import {
  CONTROL,
  errorOf,
  isFailure,
  type Extras,
  type Kind,
  type Message,
} from '../agent/ledger/entry.js';
import { activeTrace } from '../agent/turn/tracing.js';
import { checkSize, invalid } from '../base/check.js';
import { decodeError, decodeValue, encodeValue } from '../base/codec.js';
import { DarxError } from '../base/errors.js';
import { randomId } from '../base/random.js';
import { Bypass } from './bypass.js';
import type { TaskOptions } from './operation.js';
import { closedError, type Router } from './router.js';
import { Sender } from './sender.js';

const START: Extras = Object.freeze({ start: true });

/** Turns a client's calls into messages, and replies into results. */
export class Messenger {
  private readonly main: Sender;
  private readonly bypass: Bypass;
  private lastSerial = 0;

  constructor(readonly router: Router) {
    const id = randomId(router.env.random);
    this.main = new Sender(router, id, false);
    this.bypass = new Bypass(new Sender(router, `${id}+`, false));
  }

  /** A control with `ready` takes its place in the order at once, and leaves when that resolves. */
  send(
    name: string,
    kind: Kind,
    handler: string,
    values: unknown[],
    options: TaskOptions,
    ready?: Promise<unknown>,
  ): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const { signal, timeoutMs } = options;
      const message = this.compose(name, kind, handler, values, options);
      const stream = this.main.streamTo(name);
      const mayStick = kind === CONTROL && stream.jammed;
      const abort =
        signal &&
        ((): void =>
          stream.fail(item, 'ABORTED', `${name}.${handler} was aborted.`, signal.reason));
      if (abort) signal.addEventListener('abort', abort);
      const item = this.main.submit(stream, message, timeoutMs, (result) => {
        if (abort) signal.removeEventListener('abort', abort);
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

  close(): void {
    this.main.close();
    this.bypass.close();
  }

  private compose(
    name: string,
    kind: Kind,
    handler: string,
    values: unknown[],
    options: TaskOptions,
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
    const plain = options.start ? START : null;
    const extras: Extras | null =
      trace || key !== undefined
        ? { ...plain, ...(trace && { trace }), ...(key !== undefined && { key }) }
        : plain;
    const sentAt = Math.max(scope.now(), this.main.watermark + 1);
    return [++this.lastSerial, sentAt, kind, handler, args, extras];
  }
}
