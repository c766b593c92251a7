import { DarxError } from '../../base/errors.js';
import { memberAt } from '../../replication/view/view.js';
import type { ViewCache } from '../names/view-cache.js';
import type { Placer } from './placement.js';
import { checkKnown } from './policy-change.js';
import { updateServer } from '../startup/registration.js';

export interface DrainParts {
  readonly views: ViewCache;
  readonly placement: Placer;
}

/** Marks a server as draining, or not, and returns how many replicants it has. Leaders do the rest. */
export async function drain(parts: DrainParts, server: string, draining: boolean): Promise<number> {
  const { views, placement } = parts;
  checkKnown(views, server);
  if (placement.isDraining(server) !== draining) {
    if (draining) checkRoom(parts, server);
    await updateServer(views.names, server, (record) => record && { ...record, draining });
  }
  return placement.loadOf(server).replicants;
}

function checkRoom({ views, placement }: DrainParts, server: string): void {
  for (const view of views.views.values()) {
    if (!memberAt(view, server)) continue;
    const { banned, minInSync } = view.goal;
    const room = placement
      .hosts(view.type)
      .filter(({ id }) => id !== server && !banned.includes(id)).length;
    if (room >= minInSync) continue;
    const text = `Cannot drain ${server}: ${view.range ? 'shard' : 'agent'} "${view.name}" needs ${minInSync} other servers that can hold it, and has ${room}. Add one first.`;
    throw new DarxError('CONFLICT', text);
  }
}
