/**
 * Virtual time: a heap of events, run in order of time and then of creation.
 *
 * The code under test uses promises, which must all settle before the next event. Node settles them
 * between any two `setImmediate` callbacks, so the scheduler queues a few hundred of those at once
 * and runs one event in each. That costs far less than a tick of the event loop for each event.
 *
 * Idle time is mostly heartbeats. To skip it, the processes' routine timeouts are put off until the next
 * punctual event. All processes then seem to have stalled together, which none holds against another.
 */
import type { Clock, Timer } from '../../base/clock.js';

/** 2030-01-01, so that a simulated date is plainly not today's. */
const START_OF_TIME = Date.UTC(2030, 0, 1);
const EVENTS_PER_LOOP = 256;
const MOST_EVENTS_AT_ONE_TIME = 2_000_000;
/** Time passes in full for so long as a skip begins, for the sake of faults that are still unnoticed. */
const LEAD_IN_MS = 10_000;
/** And for so long after each leap, so that what it has set off can run its course. */
const SETTLE_MS = 2000;
/** An event this near, such as a frame on its way, runs while routine timeouts are held. */
const DRAIN_MS = 50;

class Event implements Timer {
  constructor(
    public at: number,
    readonly serial: number,
    public callback: (() => void) | undefined,
    readonly punctual: boolean,
  ) {}

  cancel(): void {
    this.callback = undefined;
  }

  precedes(other: Event): boolean {
    return this.at < other.at || (this.at === other.at && this.serial < other.serial);
  }
}

export class Scheduler implements Clock {
  private time = 0;
  private serial = 0;
  private eventsAtThisTime = 0;
  private readonly heap: Event[] = [];
  private running = false;
  /** While time is skipped: from when routine timeouts are held, and up to when. */
  private skip: { from: number; until: number } | undefined;
  private readonly held: Event[] = [];
  /** All the time that `advance` has been asked for. */
  advancedMs = 0;

  /** `onError` gets whatever an event throws. */
  constructor(private readonly onError: (error: unknown) => void) {}

  now(): number {
    return START_OF_TIME + Math.floor(this.time);
  }

  monotonic(): number {
    return this.time;
  }

  after(ms: number, callback: () => void, punctual = true): Timer {
    return this.at(ms > 0 ? this.time + ms : this.time, callback, punctual);
  }

  /** Lets `ms` pass, and leaps over the stretches in which nothing punctual is due. */
  advance(ms: number): Promise<void> {
    const until = this.time + ms - SETTLE_MS;
    this.advancedMs += ms;
    if (ms > LEAD_IN_MS + SETTLE_MS && until > (this.skip?.until ?? 0)) {
      this.skip = { from: this.skip?.from ?? this.time + LEAD_IN_MS, until };
      this.at(until, () => {
        if (this.skip?.until === until) this.skip = undefined;
      });
    }
    return new Promise((resolve) => this.after(ms, resolve));
  }

  defer(callback: () => void): void {
    this.at(this.time, callback);
  }

  at(time: number, callback: () => void, punctual = true): Timer {
    return this.add(new Event(time, this.serial++, callback, punctual));
  }

  private add(event: Event): Event {
    const { heap } = this;
    let place = heap.length;
    while (place > 0) {
      const parent = (place - 1) >> 1;
      if (!event.precedes(heap[parent]!)) break;
      heap[place] = heap[parent]!;
      place = parent;
    }
    heap[place] = event;
    return event;
  }

  start(): void {
    this.running = true;
    this.refill();
  }

  stop(): void {
    this.running = false;
    this.heap.length = 0;
  }

  private readonly refill = (): void => {
    if (!this.running) return;
    for (let i = 0; i < EVENTS_PER_LOOP; i++) setImmediate(this.step);
    setImmediate(this.refill);
  };

  private readonly step = (): void => {
    if (!this.running) return;
    const event = this.next();
    if (!event) return;
    this.eventsAtThisTime = event.at === this.time ? this.eventsAtThisTime + 1 : 0;
    this.time = event.at;
    try {
      if (this.eventsAtThisTime > MOST_EVENTS_AT_ONE_TIME) {
        throw new Error('Virtual time stands still: some code keeps itself busy without waiting.');
      }
      event.callback!();
    } catch (error) {
      this.onError(error);
    }
  };

  private next(): Event | undefined {
    for (let event; (event = this.take());) {
      const { skip, held } = this;
      if (!event.callback) continue;
      if (!skip || event.at < skip.from) return event;
      if (!event.punctual) held.push(event);
      else if (!held[0] || event.at < Math.min(held[0].at + DRAIN_MS, skip.until)) return event;
      else {
        for (const late of held.splice(0)) this.add(Object.assign(late, { at: event.at }));
        this.add(event);
        skip.from = event.at + SETTLE_MS;
      }
    }
    return undefined;
  }

  private take(): Event | undefined {
    const { heap } = this;
    const first = heap[0];
    const last = heap.pop();
    if (!last || last === first) return first;
    let place = 0;
    for (let child = 1; child < heap.length; child = 2 * place + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.precedes(heap[child]!)) child++;
      if (!heap[child]!.precedes(last)) break;
      heap[place] = heap[child]!;
      place = child;
    }
    heap[place] = last;
    return first;
  }
}
