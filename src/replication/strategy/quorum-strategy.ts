import { BUILT_IN, type StrategySpec } from '../../agent/api/strategy-spec.js';
import type { ReplicantInfo, TaskShellHandle } from './replicant-info.js';
import { ReplicationStrategy, heldBy, type Remedy } from './strategy.js';

/**
 * As the active strategy, but a commit waits for a majority, of which the leader is one. So a slow
 * backup costs callers nothing, and the group survives the loss of a minority only.
 */
export class QuorumReplicationStrategy extends ReplicationStrategy {
  /** @internal */
  static override readonly [BUILT_IN] = true;
  readonly type = 'quorum';
  protected readonly form = 'inputs';
  protected readonly pessimism: number = 2;

  constructor() {
    super();
  }

  safeIndex(voters: readonly TaskShellHandle[]): number {
    return heldBy(majorityOf(voters.length), voters);
  }

  canRecoverFrom(fenced: readonly StrategySpec[], voters: number): boolean {
    return fenced.length >= majorityOf(voters);
  }

  /** Dropping members would let a minority make itself the majority. */
  override handleUnreachableReplicant(info: ReplicantInfo): Remedy {
    return info.role === 'leader' ? 'takeover' : 'replace';
  }
}

function majorityOf(count: number): number {
  return Math.floor(count / 2) + 1;
}
