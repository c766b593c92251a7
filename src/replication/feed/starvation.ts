import { WAY_OUT } from '../../base/heap-room.js';
import { backoffMs, sleep } from '../../base/scope.js';
import type { GroupServices } from '../group-services.js';

const FIRST_REST_MS = 1000;
const LONGEST_REST_MS = 60_000;

/**
 * A backup whose heap could not take what its leader sent. It keeps the copy that it has, and the
 * group goes on without it if it can. Each try fills the heap anew, so it rests longer after each.
 */
export class Starvation {
  private tries = 0;
  private restsUntil = -Infinity;
  private epoch = 0;

  constructor(
    private readonly services: GroupServices,
    private readonly name: string,
  ) {}

  note(epoch: number): void {
    const { id, env } = this.services;
    const now = env.clock.monotonic();
    if (now > this.restsUntil + LONGEST_REST_MS) this.tries = 0;
    if (this.tries === 0)
      env.log.warn(`The heap of ${id} has no room to keep up with "${this.name}". ${WAY_OUT}`);
    this.restsUntil = now + backoffMs(this.tries++, FIRST_REST_MS, LONGEST_REST_MS);
    this.epoch = epoch;
  }

  /** Resolves when a feed may try again. A new leader need not wait to learn how things stand. */
  async rest(epoch: number): Promise<void> {
    const { clock } = this.services.env;
    const ms = this.restsUntil - clock.monotonic();
    if (epoch === this.epoch && ms > 0) await sleep(clock, ms);
  }
}
