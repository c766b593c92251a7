import type { StrategySpec } from '../agent/start-options.js';
import { ReplicationStrategy, leastHeld } from './strategy.js';

/**
 * Backups get each message with what the leader drew from `ctx`, and run the handler too. A commit
 * waits for all of them. One that comes to another state is reported, and repaired by the leader.
 */
export class ActiveReplicationStrategy extends ReplicationStrategy {
  readonly type = 'active';
  protected readonly form = 'inputs';
  protected readonly pessimism: number = 3;

  constructor() {
    super();
  }

  safeIndex(): number {
    return leastHeld(this.backups);
  }

  canRecoverFrom(fenced: readonly StrategySpec[]): boolean {
    return fenced.some(({ type }) => type === this.type);
  }
}
