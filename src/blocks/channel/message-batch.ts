import { inspect } from 'node:util';
import { encodeValue } from '../../api.js';
import type { Message } from './message.js';
import type { Address } from '../common/view.js';

/** `'oob'` is out of band: such messages may overtake regular ones. */
export type BatchMode = 'regular' | 'oob';

/** What the messages of a batch have in common. */
export interface BatchOptions {
  sender?: Address;
  destination?: Address;
  clusterName?: string;
  /** By default, whether there is no `destination`. */
  multicast?: boolean;
  /** The default is `'regular'`. */
  mode?: BatchMode;
}

/** Picks messages: one by its identity, or any by a predicate. */
export type MessageMatch<Payload> = Message<Payload> | ((message: Message<Payload>) => boolean);

/**
 * Messages from one sender to one destination that arrived together. It may be changed while it is
 * iterated: removed messages are skipped, and added ones are reached.
 */
export class MessageBatch<Payload = unknown> implements Iterable<Message<Payload>> {
  readonly sender: Address | undefined;
  readonly destination: Address | undefined;
  /** The channel's name. */
  readonly clusterName: string | undefined;
  readonly multicast: boolean;
  readonly mode: BatchMode;
  /** A removed message leaves a hole, so that an iteration keeps its place. */
  private readonly slots: (Message<Payload> | undefined)[];
  private count: number;

  /** `sender` and `destination` are by default those of the first message. */
  constructor(messages: Iterable<Message<Payload>> = [], options: BatchOptions = {}) {
    this.slots = [...messages];
    this.count = this.slots.length;
    this.sender = options.sender ?? this.slots[0]?.sender;
    this.destination = options.destination ?? this.slots[0]?.destination;
    this.clusterName = options.clusterName;
    this.multicast = options.multicast ?? this.destination === undefined;
    this.mode = options.mode ?? 'regular';
  }

  /** The number of messages. */
  get size(): number {
    return this.count;
  }

  /** Whether there are none. */
  get isEmpty(): boolean {
    return this.count === 0;
  }

  /** The bytes of all payloads: a Uint8Array's own, a string's in UTF-8, and any other's encoded. */
  get length(): number {
    return this.sum(({ payload }) =>
      typeof payload === 'string' || payload instanceof Uint8Array
        ? Buffer.byteLength(payload)
        : encodeValue(payload, 'a payload').length,
    );
  }

  /** The bytes of all messages when encoded, with their addresses and headers. */
  get totalSize(): number {
    return this.sum((message) => encodeValue(message, 'a message').length);
  }

  /** The first message that is left. */
  first(): Message<Payload> | undefined {
    return this.slots.find(Boolean);
  }

  /** The last message that is left. */
  last(): Message<Payload> | undefined {
    return this.slots.findLast(Boolean);
  }

  /** Appends a message, or all those of a batch or a list, and returns how many. */
  add(messages: Message<Payload> | Iterable<Message<Payload>>): number {
    const added = Symbol.iterator in messages ? [...messages] : [messages];
    for (const message of added) this.slots.push(message);
    this.count += added.length;
    return added.length;
  }

  /**
   * Puts `replacement` in the place of every match, or with `all: false` of the first, and returns
   * how many there were. `undefined` removes them.
   */
  replace(
    match: MessageMatch<Payload>,
    replacement: Message<Payload> | undefined,
    { all = true }: { all?: boolean } = {},
  ): number {
    const matches = typeof match === 'function' ? match : (other: unknown) => other === match;
    let replaced = 0;
    for (const [slot, message] of this.slots.entries()) {
      if (!message || !matches(message)) continue;
      this.slots[slot] = replacement;
      if (!replacement) this.count--;
      replaced++;
      if (!all) break;
    }
    return replaced;
  }

  /** Removes every match, and returns how many there were. */
  remove(match: MessageMatch<Payload>): number {
    return this.replace(match, undefined);
  }

  /** Removes all messages. */
  clear(): void {
    this.slots.length = this.count = 0;
  }

  /**
   * Replaces this batch's messages with those of `other`, which is emptied unless `clear` is false.
   * Returns how many there were. Given itself or an empty batch, it does nothing.
   */
  transferFrom(other: MessageBatch<Payload>, { clear = true }: { clear?: boolean } = {}): number {
    if (other === this || other.isEmpty) return 0;
    this.clear();
    const count = this.add(other);
    if (clear) other.clear();
    return count;
  }

  /** The messages that have this header. With `remove` they leave the batch. */
  matching(header: string, { remove = false }: { remove?: boolean } = {}): Message<Payload>[] {
    const matches = ({ headers = {} }: Message<Payload>): boolean => Object.hasOwn(headers, header);
    const found = [...this].filter(matches);
    if (remove) this.remove(matches);
    return found;
  }

  /** What `visit` returns for each message. */
  map<Result>(visit: (message: Message<Payload>, batch: this) => Result): Result[] {
    return Array.from(this, (message) => visit(message, this));
  }

  /** Calls `visit` for each message. */
  forEach(visit: (message: Message<Payload>, batch: this) => void): void {
    for (const message of this) visit(message, this);
  }

  *[Symbol.iterator](): IterableIterator<Message<Payload>> {
    for (const message of this.slots) if (message) yield message;
  }

  /** Each message's headers, one message to a line. */
  printHeaders(): string {
    return this.map(({ headers = {} }) => inspect(headers, { breakLength: Infinity }))
      .map((headers, index) => `#${index + 1}: ${headers}`)
      .join('\n');
  }

  toString(): string {
    const to = this.destination ?? 'all';
    return `${this.count} ${this.mode} message(s) from ${this.sender ?? 'nobody'} to ${to}`;
  }

  private sum(measure: (message: Message<Payload>) => number): number {
    return this.map(measure).reduce((sum, bytes) => sum + bytes, 0);
  }
}
