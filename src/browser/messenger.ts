/**
 * Sends a page's messages. Requests can pass each other, so each lane has only one whose messages the
 * agent may not hold yet, and what is made meanwhile goes in the next. A request that breaks off is
 * repeated with the same idempotency keys in the same order.
 */
import type { CallOptions } from '../agent/api/calls.js';
import { DarxError, type Outcome } from '../base/errors.js';
import type { Failure } from '../mapping/failure.js';
import { fromTaggedJson } from '../mapping/tagged-json.js';
import { UNAVAILABLE_MS, within } from './deadline.js';
import { errorOf, pauseMs, type Link } from './link.js';
import { BATCH_MESSAGES, type MessageItem } from './protocol.js';

const BATCH_BYTES = 64 * 1024;
const QUEUED_MESSAGES = 10_000;
const QUEUED_BYTES = 64 * 1024 * 1024;
/** Well within the ten minutes for which an agent knows a key. A later retry might run again. */
const LONGEST_RETRY_MS = 300_000;

interface Outgoing {
  readonly json: string;
  readonly patienceMs: number;
  /** A gateway looks a job up before it cancels it, so a signal in the same request would pass. */
  readonly endsBatch: boolean;
  attempts: number;
  /** By the wall clock, which also runs while a device sleeps. */
  heardAt: number;
  done: boolean;
  onDone?: () => void;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

const isOpen = ({ done }: Outgoing): boolean => !done;
const outcomeOf = ({ attempts }: Outgoing): Outcome => (attempts > 0 ? 'unknown' : 'not-handled');

export class Messenger {
  readonly #lanes = new Map<string, Outgoing[]>();
  readonly #link: Link;
  #count = 0;
  #bytes = 0;

  constructor(link: Link) {
    this.#link = link;
  }

  async send(item: MessageItem, options: CallOptions): Promise<unknown> {
    const what = `${item.name}.${'handler' in item ? item.handler : item.action}`;
    const json = JSON.stringify(item);
    if (this.#count >= QUEUED_MESSAGES || this.#bytes >= QUEUED_BYTES) {
      const text = 'Too many messages have no answer yet. Await some before you send more.';
      throw new DarxError('LIMIT_EXCEEDED', text, { outcome: 'not-handled' });
    }
    const patienceMs = options.timeoutMs === undefined ? UNAVAILABLE_MS : LONGEST_RETRY_MS;
    const endsBatch = item.action === 'cancel';
    const message = {
      json,
      patienceMs,
      endsBatch,
      attempts: 0,
      heardAt: Date.now(),
      done: false,
    } as Outgoing;
    // As on a Node client, signals, cancels and questions about jobs pass the other messages.
    const lane = `${['call', 'send', 'begin'].includes(item.action)} ${item.name}`;
    const deliver = () =>
      new Promise((resolve, reject) => {
        const settle = (how: (value: unknown) => void) => (value: unknown) => {
          message.done = true;
          how(value);
        };
        Object.assign(message, { resolve: settle(resolve), reject: settle(reject) });
        if (!this.#lanes.get(lane)?.push(message)) void this.#drain(lane, [message]);
      });
    // At once, or a message that is said to be not handled could still leave.
    const giveUp = (): Outcome => {
      message.done = true;
      return outcomeOf(message);
    };
    this.#count++;
    this.#bytes += json.length;
    try {
      return await within(this.#link, what, options, deliver, giveUp);
    } finally {
      this.#count--;
      this.#bytes -= json.length;
      message.done = true;
      message.onDone?.();
    }
  }

  async #drain(lane: string, queue: Outgoing[]): Promise<void> {
    this.#lanes.set(lane, queue);
    // Messages that are made in one go share a request.
    await null;
    while (queue.length > 0) {
      let bytes = 0;
      const end = queue.findIndex(({ json }, i) => {
        bytes += json.length;
        return i > 0 && (bytes > BATCH_BYTES || i === BATCH_MESSAGES || queue[i - 1]!.endsBatch);
      });
      const batch = queue.splice(0, end < 0 ? Infinity : end);
      await new Promise<void>((held) => void this.#deliver(batch, held).then(held));
    }
    this.#lanes.delete(lane);
  }

  async #deliver(batch: Outgoing[], held: () => void): Promise<void> {
    let trouble = '';
    for (let failures = 0; ; failures++) {
      for (const message of batch) {
        // One that has only waited for its turn is in no danger of running twice.
        if (message.attempts === 0) message.heardAt = Math.max(message.heardAt, this.#link.heardAt);
        if (Date.now() - message.heardAt > message.patienceMs)
          message.reject(this.#link.unavailable(trouble, outcomeOf(message)));
      }
      const open = batch.filter(isOpen);
      if (open.length === 0) return;
      const request = new AbortController();
      for (const message of open) {
        message.attempts++;
        // If all are answered the response ends by itself, and its connection can be used again.
        message.onDone = () => open.some(isOpen) || answered === open.length || request.abort();
      }
      let answered = 0;
      const items = open.map(({ json }) => json);
      const ending = await this.#link.post('messages', items, request, (frame) => {
        if (frame.held) held();
        const message = open[frame.id!];
        if (!message) return open.forEach(noteLife);
        answered++;
        if (frame.error) fail(message, frame.error);
        else message.resolve(fromTaggedJson(frame.end?.result, 'the reply'));
      });
      if (ending.refused?.code === 'TOO_LARGE' && open.length > 1) {
        for (const message of open) {
          message.attempts--;
          await new Promise<void>((next) => void this.#deliver([message], next).then(next));
        }
        return;
      }
      if (ending.refused) return open.forEach((message) => fail(message, ending.refused));
      if (!open.some(isOpen)) return;
      trouble = ending.trouble;
      await new Promise((resolve) => setTimeout(resolve, pauseMs(failures)));
    }
  }
}

/** A response that waited while the device slept says nothing of how things stand now. */
function noteLife(message: Outgoing): void {
  if (Date.now() - message.heardAt <= message.patienceMs) message.heardAt = Date.now();
}

/** An earlier attempt may have run, whatever became of this one. */
function fail(message: Outgoing, failure: Failure): void {
  const inDoubt = failure.outcome && message.attempts > 1;
  message.reject(errorOf(inDoubt ? { ...failure, outcome: 'unknown' } : failure));
}
