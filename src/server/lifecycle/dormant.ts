import type { Env } from '../../base/env.js';
import { DarxError } from '../../base/errors.js';
import { randomId } from '../../base/random.js';
import { revised } from '../../replication/view/view.js';
import type { GroupTable } from '../group-table.js';
import type { Metrics } from '../metrics.js';
import type { ViewCache } from '../names/view-cache.js';

export interface DormantParts {
  readonly id: string;
  readonly env: Env;
  readonly views: ViewCache;
  readonly groups: Pick<GroupTable, 'get'>;
  readonly metrics: Pick<Metrics, 'ofType'>;
}

/** Lets a dormant group run, and resolves with whether it did. That of a promotion needs its `life`. */
export async function activateGroup(
  parts: DormantParts,
  name: string,
  life?: string,
): Promise<boolean> {
  const { id, env, views, groups } = parts;
  const view = await views.fetch(name);
  if (!view?.dormant) return false;
  // Only a restore gives a new group's goal the id of a change.
  const promotedLife = view.goal.change === '' ? view.life : null;
  if (promotedLife !== (life ?? null)) return false;
  const next = revised(view, { dormant: false, nonce: randomId(env.random, 12) });
  const swap = await views.swap(view, next, () => false);
  if (swap.kind !== 'stored')
    throw new DarxError('UNAVAILABLE', `Cannot change the view of agent "${name}".`);
  if (life !== undefined) parts.metrics.ofType(view.type).promotions++;
  // Nobody has led it, so this needs no takeover.
  if (view.leader === id) groups.get(view.gid)?.leadNewGroup(swap.view);
  return true;
}
