import { PassiveReplicationStrategy, type TaskShellHandle } from 'darx';

/**
 * Commits once one backup in each zone holds the entry. So a message outlives any zone, and a slow
 * backup costs nothing while another in its zone keeps up.
 */
export class ZoneStrategy extends PassiveReplicationStrategy {
  override safeIndex(voters: readonly TaskShellHandle[]): number {
    const held = new Map<string | undefined, number>();
    for (const { info, acknowledged } of voters) {
      if (info.role === 'leader') continue;
      held.set(info.zone, Math.max(acknowledged, held.get(info.zone) ?? -1));
    }
    return Math.min(...held.values());
  }
}
