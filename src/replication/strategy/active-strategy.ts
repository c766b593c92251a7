import { BUILT_IN, type StrategySpec } from '../../agent/api/strategy-spec.js';
import type { TaskShellHandle } from './replicant-info.js';
import { ReplicationStrategy, leastHeld } from './strategy.js';

/**
 * Backups get each message with what the leader drew from `ctx`, and run the handler too. A commit
 * waits for all of them. One that comes to another state is reported, and repaired by the leader.
 */
export class ActiveReplicationStrategy extends ReplicationStrategy {
  /** @internal */
  static override readonly [BUILT_IN] = true;
  readonly type = 'active';
  protected readonly form = 'inputs';
  protected readonly pessimism: number = 3;

  constructor() {
    super();
  }

  safeIndex(_voters?: readonly TaskShellHandle[]): number {
    return leastHeld(this.backups);
  }

  canRecoverFrom(fenced: readonly StrategySpec[]): boolean {
    return fenced.some(({ type }) => type === this.type);
  }
}
