/** Counts one adaptive agent's messages on its leader. It has no timer: it ages when it is read. */
import { AGENT_SENDER } from '../../agent/ledger/ledger.js';
import type { Reading } from './protocol.js';

/** In intervals. Agents often call each other less often than clients do, so they count longer. */
const LOAD_HALF_LIFE = 2;
const DEPENDANT_HALF_LIFE = 15;
const IDLE_PER_SECOND = 0.02;
const FORGOTTEN_WEIGHT = 0.05;
/** So many already make any agent critical. */
const MOST_DEPENDANTS = 200;

export class Meter {
  private messages = 0;
  private perSecond: number | undefined;
  private readonly dependants = new Map<string, number>();

  constructor(
    private readonly intervalMs: number,
    private readAt: number,
  ) {}

  get idle(): boolean {
    return this.perSecond === 0 && this.dependants.size === 0;
  }

  count(sender: string, messages: number): void {
    const { dependants } = this;
    this.messages += messages;
    if (sender[0] !== AGENT_SENDER) return;
    if (dependants.size < MOST_DEPENDANTS || dependants.has(sender)) dependants.set(sender, 1);
  }

  read(now: number): Omit<Reading, 'declared'> {
    const dependants = [...this.dependants];
    // A burst in a sliver of time says little about the rate.
    const ms = Math.max(now - this.readAt, this.intervalMs);
    const kept = (halfLife: number): number => 0.5 ** (ms / this.intervalMs / halfLife);
    const latest = (1000 * this.messages) / ms;
    const perSecond = latest + ((this.perSecond ?? latest) - latest) * kept(LOAD_HALF_LIFE);
    this.perSecond = perSecond < IDLE_PER_SECOND ? 0 : perSecond;
    this.messages = 0;
    this.readAt = now;
    for (const [sender, weight] of dependants) {
      if (weight < FORGOTTEN_WEIGHT) this.dependants.delete(sender);
      else this.dependants.set(sender, weight * kept(DEPENDANT_HALF_LIFE));
    }
    return {
      messagesPerSecond: this.perSecond,
      dependants: dependants.map(([sender, weight]) => [sender.slice(AGENT_SENDER.length), weight]),
    };
  }
}
