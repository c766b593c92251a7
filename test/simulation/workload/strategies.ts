/** Users' subclasses: one with a commit rule of its own, and two that change nothing. */
import { PassiveReplicationStrategy, QuorumReplicationStrategy, type TaskShellHandle } from 'darx';
import { ZoneStrategy } from '../../../agents/zone-strategy.js';

export class WrappedPassive extends PassiveReplicationStrategy {
  override safeIndex(voters: readonly TaskShellHandle[]): number {
    return super.safeIndex(voters);
  }
}

export class WrappedQuorum extends QuorumReplicationStrategy {
  override safeIndex(voters: readonly TaskShellHandle[]): number {
    return super.safeIndex(voters);
  }
}

export const WRAPPERS = [WrappedPassive, WrappedQuorum];
export const STRATEGIES = [...WRAPPERS, ZoneStrategy];

export function isZoned({ subclass }: { subclass?: string | undefined }): boolean {
  return subclass === ZoneStrategy.name;
}
