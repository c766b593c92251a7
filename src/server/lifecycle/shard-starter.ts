/**
 * Makes the shards of a type on its first use. The first shard is made dormant, which fixes their
 * number. Then come the others, and activating the first completes the type. So anyone can finish the
 * work, and a shard that is missing from a complete type is known to be lost.
 */
import type { AgentServices } from '../../agent/agent.js';
import { keyedOptionsOf } from '../../agent/api/keyed-options.js';
import { keyedTypeOf } from '../../agent/api/keys.js';
import { blankHeader } from '../../agent/shard/shard-ledger.js';
import { countOf, evenRanges, shardName, type HashRange } from '../../agent/shard/shard-name.js';
import { blankChunk } from '../../agent/shard/shard-snapshot.js';
import { checkCount } from '../../base/check.js';
import { DarxError } from '../../base/errors.js';
import type { ServerRequests } from '../../client/protocol.js';
import type { Router } from '../../client/router.js';
import { memberAt, shardGoalOf, type View } from '../../replication/view/view.js';
import type { ShardMap } from '../names/shard-map.js';
import type { Placer } from '../placement/placement.js';
import { activateGroup, type DormantParts } from './dormant.js';
import type { AgentStarter } from './agent-starter.js';

const DEFAULT_SHARDS = 16;
const PATIENCE_MS = 5000;
const DIAL_MS = 500;

export interface ShardStarterParts extends AgentServices, DormantParts {
  readonly shards: ShardMap;
  readonly placement: Pick<Placer, 'welcomes'>;
  readonly starter: Pick<AgentStarter, 'checkRoom' | 'createGroup'>;
  readonly router: Router;
}

export class ShardStarter {
  private readonly starting = new Map<string, Promise<void>>();

  constructor(private readonly parts: ShardStarterParts) {}

  /** Resolves once the type has all its shards. */
  startType(type: string): Promise<void> {
    const work =
      this.starting.get(type) ??
      this.complete(keyedTypeOf(type)).finally(() => this.starting.delete(type));
    this.starting.set(type, work);
    return work;
  }

  /** Finishes a type whose maker has failed and whose caller has left, if this server holds a part. */
  viewChanged(view: View | undefined): void {
    const { id, env, views } = this.parts;
    if (!view?.range || !view.dormant || !memberAt(view, id)) return;
    const finish = (): void => {
      if (views.get(view.name) === view)
        this.startType(view.type).catch(() => this.viewChanged(view));
    };
    env.clock.after(PATIENCE_MS, finish);
  }

  /** Has the best server make an empty shard, unless there is one. Without a range it is a type's first. */
  async startShard(type: string, range: HashRange | null): Promise<void> {
    const { router, views } = this.parts;
    const [from = 0] = range ?? [];
    const name = shardName(type, from);
    const attempt = async (search: Parameters<Router['place']>[2]): Promise<void> => {
      if (await views.fetch(name)) return;
      const [{ asOf }, { link }] = await router.place(name, type, search, DIAL_MS);
      await link.request('startShard', { type, range, asOf });
    };
    await router.persist(attempt, { patienceMs: PATIENCE_MS });
  }

  /** Makes an empty shard that this server leads. */
  async create({ type, range, asOf }: ServerRequests['startShard'][0]): Promise<void> {
    const { id, types, placement, starter, views } = this.parts;
    const code = types.get(keyedTypeOf(type));
    if (!code || !placement.welcomes(id, type))
      throw new DarxError('UNAVAILABLE', `Server ${id} takes no new ${type}.`);
    const { policy, shards = DEFAULT_SHARDS } = keyedOptionsOf(code);
    const [from = 0, until = 0] = range ?? evenRanges(shards)[0] ?? [];
    checkCount("A shard's range", until, checkCount("A shard's range", from, 0) + 1, 2 ** 32);
    const name = shardName(type, from);
    if (await views.fetch(name)) return;
    await starter.checkRoom(name, type, policy.minInSync);
    const chunks = [blankChunk(blankHeader(code.version))];
    const goal = shardGoalOf(policy);
    await starter.createGroup(
      { name, type, chunks, goal, range: [from, until] },
      { asOf, dormant: !range },
    );
  }

  /** Throws CONFLICT if this server's code asks for another number of shards than a type has. */
  checkCounts(): void {
    const { id, types, shards } = this.parts;
    for (const type of types.values()) {
      const range = shards.first(type.name)?.range;
      const wanted = range && keyedOptionsOf(type).shards;
      if (!range || !wanted || wanted === countOf(range)) continue;
      const text = `Server ${id} does not start: its ${type.name}.replication asks for ${wanted} shards, and the type has ${countOf(range)}, which is fixed at its first use. Put the number back, or give the class another \`static type\`.`;
      throw new DarxError('CONFLICT', text);
    }
  }

  private async complete(type: string): Promise<void> {
    const { views } = this.parts;
    const old = [...views.servers.values()].filter(({ marks }) => !marks).map(({ id }) => id);
    if (old.length > 0) {
      const text = `Keyed agents need every server to be upgraded. Upgrade ${old.sort().join(', ')}, or drain and stop them.`;
      throw new DarxError('UNSUPPORTED', text);
    }
    if (!(await this.parts.shards.fetchFirst(type))) await this.startShard(type, null);
    const first = await views.fetch(shardName(type, 0));
    if (!first?.range)
      throw new DarxError('UNAVAILABLE', `The shards of ${type} are not made yet.`);
    if (!first.dormant) return;
    const others = evenRanges(countOf(first.range)).slice(1);
    await Promise.all(others.map((range) => this.startShard(type, range)));
    await activateGroup(this.parts, first.name);
  }
}
