/** The leaders of the shards that a router has been sent to. One serves all the keys of its range. */
import { splitName } from '../agent/api/keys.js';
import { hashOf, owns, type HashRange } from '../agent/shard/shard-name.js';
import { keyedGid, splitGid, type Route } from './protocol.js';

type ShardRoute = Route & { range: HashRange };

export class ShardRoutes {
  private readonly byType = new Map<string, ShardRoute[]>();

  /** It may be out of date, and the agent may have a group of its own. The leader then says so. */
  get(name: string): Route | undefined {
    const parts = this.byType.size > 0 ? splitName(name) : undefined;
    const routes = parts && this.byType.get(parts.type);
    if (!routes) return undefined;
    const hash = hashOf(parts.key);
    const route = routes.find(({ range }) => owns(range, hash));
    return route && { ...route, gid: keyedGid(route.gid, parts.key) };
  }

  learn(name: string, route: Route): void {
    const { range } = route;
    const type = range && splitName(name)?.type;
    if (!range || !type) return;
    const [from] = range;
    const others = (this.byType.get(type) ?? []).filter((known) => !owns(known.range, from));
    this.byType.set(type, [...others, { ...route, range, gid: splitGid(route.gid).group }]);
  }
}
