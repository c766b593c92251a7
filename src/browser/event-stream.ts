/**
 * The one event stream of a page. Its request lists all that the page watches, each from where it has
 * got to. So one step, opening it anew, serves to add a watch, to drop one, and to resume.
 */
import { errorOf, pauseMs, type Link } from './link.js';
import { closedError, UNAVAILABLE_MS } from './deadline.js';
import type { Frame, WatchItem } from './protocol.js';

/** How long a change waits for the open request's watches to begin. */
const SETTLE_MS = 1000;

export interface Watch {
  /** Asked for each request. */
  item(): WatchItem;
  take(frame: Frame): void;
  /** It is no longer watched. */
  fail(error: unknown): void;
  /** Called while the gateway has long been out of reach. */
  unavailable?(error: unknown): void;
}

export class EventStream {
  readonly #link: Link;
  readonly #watches = new Set<Watch>();
  /** Those of the open request that it has not yet answered. */
  #unheard = new Set<Watch>();
  /** Those that the open request serves. One that left and came back waits for the next. */
  #served = new Set<Watch>();
  #request: AbortController | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #stale = false;
  #failures = 0;
  #troubledAt: number | undefined;

  constructor(link: Link) {
    this.#link = link;
    link.onClose.add(() => {
      for (const watch of this.#watches) this.#fail(watch, closedError());
      this.#open();
    });
  }

  /** Adds a watch, or has the gateway begin it anew. */
  add(watch: Watch): void {
    if (this.#link.closed) return watch.fail(closedError());
    this.#watches.add(watch);
    this.#changed();
  }

  delete(watch: Watch): void {
    this.#served.delete(watch);
    if (this.#watches.delete(watch)) this.#changed();
  }

  /** A page that kept changing its watches would otherwise never let any begin. */
  #changed(): void {
    if (this.#stale && this.#watches.size > 0) return;
    this.#stale = true;
    this.#openIn(this.#unheard.size > 0 && this.#watches.size > 0 ? SETTLE_MS : 0);
  }

  #openIn(ms: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#open(), ms);
  }

  async #open(): Promise<void> {
    clearTimeout(this.#timer);
    this.#request?.abort();
    this.#stale = false;
    const watches = [...this.#watches];
    const request = (this.#request = new AbortController());
    const served = (this.#served = new Set(watches));
    const unheard = (this.#unheard = new Set(watches));
    if (watches.length === 0) return void (this.#troubledAt = undefined);
    const items = watches.map((watch) => JSON.stringify(watch.item()));
    const ending = await this.#link.post('events', items, request, (frame) => {
      const watch = watches[frame.id!];
      if (!watch) return;
      this.#troubledAt = undefined;
      if (unheard.delete(watch) && unheard.size === 0) {
        this.#failures = 0;
        if (this.#stale) this.#openIn(0);
      }
      if (!served.has(watch)) return;
      if (frame.error) return this.#fail(watch, errorOf(frame.error));
      if (frame.end) this.#watches.delete(watch);
      watch.take(frame);
    });
    if (request !== this.#request) return;
    unheard.clear();
    if (ending.refused) for (const watch of watches) this.#fail(watch, errorOf(ending.refused));
    else if (Date.now() - (this.#troubledAt ??= Date.now()) > UNAVAILABLE_MS) {
      for (const watch of watches) watch.unavailable?.(this.#link.unavailable(ending.trouble));
    }
    const idle = this.#stale || this.#watches.size === 0;
    this.#openIn(idle ? 0 : pauseMs(this.#failures++));
  }

  #fail(watch: Watch, error: unknown): void {
    if (this.#watches.delete(watch)) watch.fail(error);
  }
}
