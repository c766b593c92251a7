/** Tells clients where an agent's leader is, or why it has none. */
import { splitName } from '../../agent/api/keys.js';
import { isShardName, typeOfShard } from '../../agent/shard/shard-name.js';
import { DarxError } from '../../base/errors.js';
import { within, type Scope } from '../../base/scope.js';
import { suggest } from '../../base/suggest.js';
import { keyedGid, splitGid, type Route, type ServerRequests } from '../../client/protocol.js';
import type { Peers } from '../../membership/peers.js';
import type { View } from '../../replication/view/view.js';
import type { GroupTable } from '../group-table.js';
import type { Diagnostics } from '../recovery/diagnostics.js';
import { missingShard, type ShardMap } from './shard-map.js';
import type { ViewCache } from './view-cache.js';

/** A client that waits this long has tried several times, and is owed a closer look. */
export const LONGEST_WAIT_MS = 500;
const LEAST_AWAY_MS = 200;
const CHURN_WAIT_MS = 5000;
/** How long the name service has to show that it is in reach, and how long that finding is kept. */
const TOUCH_MS = 2000;

/** With more agents than this, looking for the nearest name would cost too much. */
const MOST_SUGGESTED_FROM = 10_000;

export interface LocatorParts {
  readonly scope: Scope;
  readonly views: ViewCache;
  readonly shards: ShardMap;
  readonly peers: Pick<Peers, 'state'>;
  readonly groups: Pick<GroupTable, 'want'>;
  /** Resolves once the type has its shards. */
  startType(type: string): Promise<void>;
  readonly diagnostics: Pick<Diagnostics, 'diagnose'>;
}

export class Locator {
  private touch: Promise<boolean> | undefined;

  constructor(private readonly parts: LocatorParts) {}

  async locate(request: ServerRequests['locate'][0]): Promise<Route> {
    const { views, shards, peers, scope } = this.parts;
    const { name, waitMs, start = false } = request;
    const known = request.gid && splitGid(request.gid).group;
    const began = scope.monotonic();
    for (;;) {
      const cached = views.get(name) ?? shards.of(name);
      // A promoted agent is the one that was in the shard, under another group's id.
      const trusted =
        cached && (!known || cached.gid === known || (cached.life && known !== request.gid));
      const view = trusted ? cached : await this.fetch(name, start);
      const { epoch, leader } = view;
      // The epochs of a shard say nothing of the group that an agent has left it for.
      const after = request.afterShard && !view.range ? 0 : request.after;
      const away = view.dormant || peers.state(leader) === 'down';
      const address = away ? undefined : views.servers.get(leader)?.address;
      if (address && epoch > after) return routeTo(name, view, address);
      this.parts.groups.want(view);
      // With the leader away only a new view can help, so asking again sooner would gain nothing.
      const patienceMs = !away ? waitMs : Math.max(waitMs, LEAST_AWAY_MS);
      const limitMs =
        views.churning && away ? CHURN_WAIT_MS : Math.min(patienceMs, LONGEST_WAIT_MS);
      const leftMs = began + limitMs - scope.monotonic();
      if (leftMs >= 1) await views.nextChange(view.name, leftMs);
      else {
        const trouble =
          waitMs >= LONGEST_WAIT_MS ? await this.parts.diagnostics.diagnose(view) : undefined;
        // Callers give up on such a verdict, and a view that is behind lists members that have left.
        const final = trouble && trouble.code !== 'UNAVAILABLE';
        const current = final ? await this.fetch(name) : views.get(view.name);
        if (trouble && current?.revision === view.revision) throw trouble;
        if (address) return routeTo(name, view, address);
        const text = `The leader of agent "${name}", ${leader}, is out of reach, and none has taken over.`;
        throw new DarxError('UNAVAILABLE', text);
      }
    }
  }

  /** Whether this server would hear of a new view. One read, of any agent, serves all who ask. */
  inTouch(name: string): Promise<boolean> {
    const { views, scope } = this.parts;
    if (this.touch) return this.touch;
    scope.after(TOUCH_MS, () => (this.touch = undefined));
    const read = views.fetch(name).then(
      () => true,
      () => false,
    );
    return (this.touch = within(scope, TOUCH_MS, read).then(Boolean));
  }

  /**
   * The agent's group or shard, by the word of the name service. With `start`, a type gets its shards
   * if it has none. Rejects with UNKNOWN_AGENT if there is neither.
   */
  async fetch(name: string, start = false): Promise<View> {
    const { views, shards } = this.parts;
    const view = (await views.fetch(name)) ?? (await shards.fetch(name));
    if (view) return view;
    if (isShardName(name) && shards.first(typeOfShard(name))) throw missingShard(name);
    const type = start && splitName(name)?.type;
    if (type) return this.parts.startType(type).then(() => this.fetch(name));
    const hint = views.views.size <= MOST_SUGGESTED_FROM ? suggest(name, views.views.keys()) : '';
    const how = splitName(name) ? 'task() or startTask' : 'startTask';
    throw new DarxError(
      'UNKNOWN_AGENT',
      `There is no agent "${name}".${hint || ` Start it with ${how}.`}`,
    );
  }
}

function routeTo(name: string, view: View, address: string): Route {
  const { gid, epoch, range, life } = view;
  const key = name === view.name ? undefined : splitName(name)?.key;
  if (range && key !== undefined) return { gid: keyedGid(gid, key), epoch, address, range };
  return life === null ? { gid, epoch, address } : { gid, epoch, address, life };
}
