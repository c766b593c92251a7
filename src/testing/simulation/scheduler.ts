/**
 * Virtual time: a heap of events, run in order of time and then of creation.
 *
 * The code under test uses promises, which must all settle before the next event. Node settles them
 * between any two `setImmediate` callbacks, so the scheduler queues a few hundred of those at once
 * and runs one event in each. That costs far less than a tick of the event loop for each event.
 */
import type { Clock, Timer } from '../../base/clock.js';

/** 2030-01-01, so that a simulated date is plainly not today's. */
const START_OF_TIME = Date.UTC(2030, 0, 1);
const EVENTS_PER_LOOP = 256;
const MOST_EVENTS_AT_ONE_TIME = 2_000_000;

class Event implements Timer {
  constructor(
    readonly at: number,
    readonly serial: number,
    public callback: (() => void) | undefined,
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

  /** `onError` gets whatever an event throws. */
  constructor(private readonly onError: (error: unknown) => void) {}

  now(): number {
    return START_OF_TIME + Math.floor(this.time);
  }

  monotonic(): number {
    return this.time;
  }

  after(ms: number, callback: () => void): Timer {
    return this.at(ms > 0 ? this.time + ms : this.time, callback);
  }

  defer(callback: () => void): void {
    this.at(this.time, callback);
  }

  at(time: number, callback: () => void): Timer {
    const { heap } = this;
    const event = new Event(time, this.serial++, callback);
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
    let event = this.take();
    while (event && !event.callback) event = this.take();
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
