import type { Message, Reply } from '../agent/ledger/entry.js';
import type { Timer } from '../base/clock.js';
import type { DarxError } from '../base/errors.js';
import { Outgoing } from './outgoing.js';
import type { Router } from './router.js';
import { Stream, type StreamSource } from './stream.js';

const SWEEP_MS = 1000;
/** A stream unused for this long is closed, which lets its agent drop the last replies. */
const IDLE_MS = 10_000;
/** There are very many keyed agents, and a new stream to one needs no search for its leader. */
const KEYED_IDLE_MS = 1500;

/** One identity in agents' reply caches, a client's or an agent's, with a stream to each agent. */
export class Sender implements StreamSource {
  watermark = 0;
  extraWindow = 0;
  private readonly streams = new Map<string, Stream>();
  private sweeper: Timer | undefined;

  constructor(
    readonly router: Router,
    readonly id: string,
    readonly isAgent: boolean,
    readonly commitRestamp: StreamSource['commitRestamp'] = (_, then) => then(),
    readonly hasEnded: () => boolean = () => false,
  ) {}

  streamTo(name: string): Stream {
    let stream = this.streams.get(name);
    if (!stream) {
      this.streams.set(name, (stream = new Stream(this, name)));
      this.sweeper ??= this.router.scope.after(SWEEP_MS, this.sweep);
    }
    return stream;
  }

  /** `settle` is called once, unless the message is released first. */
  submit(
    stream: Stream,
    message: Message,
    timeoutMs: number | undefined,
    settle: (result: Reply | DarxError) => void,
  ): Outgoing {
    const { scope } = this.router;
    const item = new Outgoing(message, scope.monotonic(), settle);
    if (timeoutMs !== undefined) {
      item.timer = scope.after(timeoutMs, () => stream.timeOut(item, timeoutMs));
    }
    stream.add(item);
    return item;
  }

  close(): void {
    this.sweeper?.cancel();
    for (const stream of this.streams.values()) {
      stream.failAll('CLOSED', 'The client was closed.');
      stream.close();
    }
    this.streams.clear();
  }

  private readonly sweep = (): void => {
    const now = this.router.scope.monotonic();
    for (const [name, stream] of this.streams) {
      if (!stream.idle) stream.sweep(now);
      else if (now - stream.usedAt >= (stream.keyed ? KEYED_IDLE_MS : IDLE_MS)) {
        stream.close();
        this.streams.delete(name);
      }
    }
    this.sweeper =
      this.streams.size > 0 ? this.router.scope.after(SWEEP_MS, this.sweep) : undefined;
  };
}
