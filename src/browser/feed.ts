import type { EventStream, Watch } from './event-stream.js';
import type { Frame, WatchItem } from './protocol.js';

/** Past so many unread frames the feed leaves the stream, so that it holds up no other watch. */
const UNREAD_FRAMES = 1000;

/** The frames of a subscription or a job, for a reader that takes them at its own pace. */
export class Feed implements Watch {
  readonly #stream: EventStream;
  readonly #item: WatchItem;
  #frames: Frame[] = [];
  #failure: [unknown] | undefined;
  #paused = false;
  #wake: (() => void) | undefined;
  unavailable?: (error: unknown) => void;

  constructor(stream: EventStream, item: WatchItem) {
    this.#stream = stream;
    this.#item = item;
    stream.add(this);
  }

  item(): WatchItem {
    return this.#item;
  }

  take(frame: Frame): void {
    const { serial, after = serial, life } = frame;
    if (after !== undefined) Object.assign(this.#item, { after }, life && { life });
    if (this.#frames.push(frame) >= UNREAD_FRAMES && !frame.end) {
      this.#paused = true;
      this.#stream.delete(this);
    }
    this.#wake?.();
  }

  fail(error: unknown): void {
    this.#failure = [error];
    this.#wake?.();
  }

  /** Rejects once the frames before a failure have been read. */
  async next(): Promise<Frame> {
    while (this.#frames.length === 0) {
      if (this.#failure) throw this.#failure[0];
      if (this.#paused) this.#stream.add(this);
      this.#paused = false;
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    return this.#frames.shift()!;
  }

  /** A `next` that waits never ends. */
  close(): void {
    this.#frames = [];
    this.#failure = undefined;
    this.#paused = false;
    this.#stream.delete(this);
  }
}
